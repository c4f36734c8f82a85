//! A network in a temporary folder, on ports of its own.
//!
//! Commands run inside that folder and are written as in a shell, without quoting:
//! `cluster.arma("read net/client --party 2")`.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use arma_wire::Network;
use rustix::fs::{CWD, Mode, mkfifoat};
use serde_json::Value;
use tempfile::TempDir;

use crate::ports::Ports;
use crate::process::{Finished, Process, wait_until};

pub(crate) struct Cluster {
    root: TempDir,
    ports: Ports,
}

impl Cluster {
    /// A folder and ports, with no network yet.
    pub(crate) fn empty() -> Self {
        Self { root: TempDir::new().unwrap(), ports: Ports::claim() }
    }

    /// Runs `arma init net` with these flags.
    #[track_caller]
    pub(crate) fn init(flags: &str) -> Self {
        let cluster = Self::empty();
        cluster.arma(&format!("init net --base-port {} {flags}", cluster.base_port())).succeeds();
        cluster
    }

    pub(crate) fn base_port(&self) -> u16 {
        self.ports.base
    }

    pub(crate) fn path(&self, within: &str) -> PathBuf {
        self.root.path().join(within)
    }

    pub(crate) fn network(&self) -> Network {
        Network::from_toml(self.text("net/network.toml").as_bytes()).unwrap()
    }

    pub(crate) fn text(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap()
    }

    pub(crate) fn edit(&self, file: &str, change: impl FnOnce(String) -> String) {
        fs::write(self.path(file), change(self.text(file))).unwrap();
    }

    /// Every file at or below a path, sorted.
    pub(crate) fn files(&self, within: &str) -> Vec<PathBuf> {
        let (mut files, mut pending) = (Vec::new(), vec![self.path(within)]);
        while let Some(path) = pending.pop() {
            match fs::read_dir(&path) {
                Ok(entries) => pending.extend(entries.map(|entry| entry.unwrap().path())),
                Err(_) => files.extend(path.exists().then_some(path)),
            }
        }
        files.sort();
        files
    }

    pub(crate) fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_arma"));
        command.args(words.split_whitespace()).current_dir(&self.root).env_remove("ARMA_LOG");
        command
    }

    /// Runs a command to its end.
    #[track_caller]
    pub(crate) fn arma(&self, words: &str) -> Finished {
        self.spawn(words).finish()
    }

    pub(crate) fn spawn(&self, words: &str) -> Process {
        Process::spawn(self.command(words))
    }

    /// Runs `arma up net` until all parties are ready.
    #[track_caller]
    pub(crate) fn up(&self) -> Process {
        let mut up = self.spawn("up net");
        up.wait_for_log("all parties are ready\n");
        up
    }

    /// Runs one party until it is ready.
    #[track_caller]
    pub(crate) fn start(&self, party: u16) -> Process {
        self.start_with(party, "")
    }

    #[track_caller]
    pub(crate) fn start_with(&self, party: u16, flags: &str) -> Process {
        let mut process = self.spawn(&format!("run net/party-{party} {flags}"));
        process.wait_for_log(" ready\n");
        process
    }

    /// Submits each line, and waits until it is ordered.
    #[track_caller]
    pub(crate) fn submit(&self, lines: &[String]) {
        let command = self.command("submit net/client --wait --timeout 100s");
        Process::spawn_with_input(command, &(lines.join("\n") + "\n")).finish().succeeds();
    }

    /// The payloads in one party's ledger, once it has at least `count`.
    #[track_caller]
    pub(crate) fn ledger(&self, party: u16, count: usize) -> Vec<String> {
        let mut lines = Vec::new();
        wait_until(&format!("party {party} has {count} transactions"), || {
            let read = self.arma(&format!("read net/client --party {party}")).succeeds();
            lines = read.lines().map(str::to_owned).collect();
            lines.len() >= count
        });
        lines
    }

    /// Checks that these parties hold each of `expected` once and nothing else, all in one order.
    /// Gives that order.
    #[track_caller]
    pub(crate) fn agreed_ledger(&self, parties: &[u16], expected: &[String]) -> Vec<String> {
        let order = self.ledger(parties[0], expected.len());
        let (mut found, mut wanted) = (order.clone(), expected.to_vec());
        found.sort();
        wanted.sort();
        assert!(found == wanted, "{} lines are not the {} submitted", found.len(), wanted.len());
        for &party in &parties[1..] {
            assert!(self.ledger(party, order.len()) == order, "party {party} has another order");
        }
        order
    }

    /// What `arma status --json` prints.
    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        serde_json::from_str(&self.arma("status net/client --json").succeeds()).unwrap()
    }

    /// Waits until exactly these parties are up and voting, and gives the status then.
    #[track_caller]
    pub(crate) fn wait_for_voters(&self, voters: &[u16]) -> Value {
        let mut status = Value::Null;
        wait_until(&format!("parties {voters:?} are voting"), || {
            status = self.arma("status net/client --json").stdout.parse().unwrap();
            let parties = status["parties"].as_array().unwrap().iter();
            parties.filter(|party| party["voting"] == true).map(|party| &party["id"]).eq(voters)
        });
        status
    }

    /// Waits until `arma status` names this trouble for exactly these parties, and gives the status.
    #[track_caller]
    pub(crate) fn wait_for_trouble(&self, kind: &str, parties: &[u16]) -> Value {
        let mut status = Value::Null;
        wait_until(&format!("status says {kind} of {parties:?}"), || {
            status = self.arma("status net/client --json").stdout.parse().unwrap();
            let mut troubles = status["troubles"].as_array().unwrap().iter();
            troubles.any(|it| it["kind"] == kind && it["parties"] == Value::from(parties))
        });
        status
    }

    /// Copies the files that lie directly in one folder to another.
    pub(crate) fn copy_files(&self, from: &str, to: &str) {
        fs::create_dir_all(self.path(to)).unwrap();
        for path in fs::read_dir(self.path(from)).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_file() {
                fs::copy(&path, self.path(to).join(path.file_name().unwrap())).unwrap();
            }
        }
    }

    /// Starts `submit --wait` on a pipe, and gives the end to write to.
    pub(crate) fn submit_from_pipe(&self, client: &str) -> (Process, File) {
        mkfifoat(CWD, self.path("pipe"), Mode::RWXU).unwrap();
        let submit = self.spawn(&format!("submit {client} pipe --wait --timeout 100s"));
        (submit, File::options().write(true).open(self.path("pipe")).unwrap())
    }
}

/// Distinct payloads of varied length.
pub(crate) fn lines(label: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{label} {number} {}.", "x".repeat(number % 97))).collect()
}
