//! What a party remembers outside its data folder, so that it notices when that is lost.
//!
//! A consenter that forgot its votes could sign a second, different one. So once its journal
//! shows that it has run, `past.toml` says so too, and from then on an empty journal stops it.
//! Only the operator can say that the journal is gone for good:
//!
//! ```text
//! no file ──first sync──► "has-run" ──arma rejoin──► "lost" ──first sync──► "has-run"
//! ```

use std::fs;
use std::path::PathBuf;

use arma_roles::node::{LogId, Past};
use arma_wire::Role;
use serde::Deserialize;

use super::durable::{replace_file, sync_parent};
use super::reading::{parse_versioned, read_file};
use super::{FolderError, PartyFolder};

const PAST_FILE: &str = "past.toml";
const VERSION: u32 = 1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PastFile {
    #[serde(rename = "version")]
    _version: u32,
    consenter: Recorded,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Recorded {
    HasRun,
    Lost,
}

impl PartyFolder {
    /// What to start `role` with. Only a consenter's past is recorded: the other roles can fetch
    /// again all that they lost.
    pub fn past(&self, role: Role) -> Result<Past, FolderError> {
        let path = self.dir.join(PAST_FILE);
        let recorded = path.try_exists().map_err(FolderError::cannot("read", &path))?;
        if role != Role::Consenter || !recorded {
            return Ok(Past::None);
        }
        Ok(match parse_versioned::<PastFile>(&path, &read_file(&path)?, VERSION)?.consenter {
            Recorded::HasRun => Past::HasRun,
            Recorded::Lost => Past::Lost,
        })
    }

    /// Call it after the consenter's first sync. It blocks until the record is durable, and writes
    /// nothing if that is already there.
    pub fn record_has_run(&self) -> Result<(), FolderError> {
        match self.past(Role::Consenter)? {
            Past::HasRun => Ok(()),
            Past::None | Past::Lost => self.record("has-run"),
        }
    }

    /// Declares that the stopped party's journal is lost. One that is still there is damaged or out
    /// of date, so it is moved aside, to the path that is returned.
    pub fn rejoin(&self) -> Result<Option<PathBuf>, FolderError> {
        let _stopped = self.lock(Role::Consenter)?;
        // The record comes first: a crash in between must not leave a party that looks new.
        self.record("lost")?;
        let journal = self.log_dir(Role::Consenter, LogId::Consensus);
        let is_empty = |mut entries: fs::ReadDir| entries.next().is_none();
        if !journal.exists() || fs::read_dir(&journal).is_ok_and(is_empty) {
            return Ok(None);
        }
        let mut names = (1u64..).map(|number| journal.with_extension(format!("aside-{number}")));
        let aside = names.find(|name| !name.exists()).expect("a folder has finitely many entries");
        fs::rename(&journal, &aside)
            .and_then(|()| sync_parent(&aside))
            .map_err(FolderError::cannot("move", &journal))?;
        Ok(Some(aside))
    }

    fn record(&self, state: &str) -> Result<(), FolderError> {
        let text = format!(
            "# Written by arma, to notice a lost data folder. Never edit or remove it: after losing\n\
             # a disk, use `arma rejoin`.\n\
             version = {VERSION}\n\
             consenter = \"{state}\"\n"
        );
        let path = self.dir.join(PAST_FILE);
        replace_file(&path, text.as_bytes()).map_err(|cause| {
            let remedy = "the consenter needs its party's folder to be writable";
            FolderError::new(&path, format!("cannot write it: {cause}; {remedy}"))
        })
    }
}
