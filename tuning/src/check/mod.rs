//! What on this host would stop a party or slow it, and the remedy for each.
//!
//! No check needs a privilege or changes a setting. The one that writes, to time the disk, uses
//! files that have no name.

mod cpus;
mod disks;
mod kernel;
mod network;

use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::kernel_files::hint;
use crate::{CoreMap, Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// The host hides it.
    Unknown,
    /// A party runs, but slower or less safely than it could.
    Warn,
    /// A party does not run.
    Fail,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub level: Level,
    pub found: String,
    /// Set for every warning and failure.
    pub remedy: Option<String>,
    /// Shell commands, for root, that carry the remedy out. Some remedies have none.
    pub(crate) commands: Vec<String>,
}

impl Finding {
    pub fn ok(check: &'static str, found: impl Display) -> Self {
        let (level, found) = (Level::Ok, found.to_string());
        Self { check, level, found, remedy: None, commands: Vec::new() }
    }

    fn unknown(check: &'static str, why: impl Display) -> Self {
        Self { level: Level::Unknown, ..Self::ok(check, why) }
    }

    fn warn(check: &'static str, found: impl Display, remedy: impl Display) -> Self {
        Self { level: Level::Warn, remedy: Some(remedy.to_string()), ..Self::ok(check, found) }
    }

    /// From one of Arma's own messages, whose remedy follows its first semicolon.
    pub fn from_message(check: &'static str, level: Level, message: impl Display) -> Self {
        let message = message.to_string();
        let (found, remedy) = message.split_once("; ").unwrap_or((&message, "mend that"));
        Self { level, ..Self::warn(check, found, remedy) }
    }

    fn fails(self) -> Self {
        Self { level: Level::Fail, ..self }
    }

    fn by(mut self, command: impl Display) -> Self {
        self.commands.push(command.to_string());
        self
    }
}

/// What the host is checked for.
#[derive(Clone, Debug)]
pub struct Subject<'a> {
    /// Holds `sys` and `proc`.
    pub root: &'a Path,
    pub topology: &'a Topology,
    /// Unset, the party is taken to use every allowed CPU.
    pub map: Option<&'a CoreMap>,
    /// Routers verify a signature for each transaction.
    pub signed: bool,
    /// The open files that would let the party take all the clients it is set to.
    pub open_files: u64,
    /// Where logs will go. They need not exist.
    pub data_dirs: Vec<PathBuf>,
    pub time_disks: bool,
}

impl Subject<'_> {
    fn read<T: std::str::FromStr>(&self, file: &str) -> Option<T> {
        hint(&self.root.join(file))
    }

    fn cpus(&self) -> crate::CpuList {
        self.map.map_or_else(|| self.topology.allowed(), CoreMap::cpus)
    }

    pub fn findings(&self) -> Vec<Finding> {
        [kernel::check, cpus::check, network::check, disks::check]
            .into_iter()
            .flat_map(|check| check(self))
            .collect()
    }
}

/// The remedies as a shell script. One that no command carries out is a comment.
pub fn script(findings: &[Finding]) -> String {
    let mut script = "#!/bin/sh\n\
                      # Remedies from `arma check`. Read them, then run this as root. What is set\n\
                      # in /sys, /proc or by sysctl lasts until the next boot.\n"
        .to_owned();
    // A path may hold a line break, which would end the comment.
    let remark = |text: &str| text.replace(char::is_control, " ");
    for Finding { check, found, remedy, commands, .. } in findings {
        let Some(remedy) = remedy else { continue };
        let by_hand = if commands.is_empty() { "By hand" } else { "Remedy" };
        script += &format!("\n# {check}: {}\n# {by_hand}: {}\n", remark(found), remark(remedy));
        script.extend(commands.iter().map(|command| format!("{command}\n")));
    }
    script
}
