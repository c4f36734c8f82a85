//! One `arma run`, which can be killed, frozen and started again, and cannot outlive this process.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use arma_wire::{PartyId, Role};
use rustix::process::{self, Pid, Signal};

use crate::Error;
use crate::usage::Usage;

/// How much of a log is searched for `ready`, and how many lines of it an error quotes.
const LOG_BYTES: u64 = 1 << 20;
const QUOTED_LINES: usize = 12;

pub(crate) struct Process {
    pub(crate) party: PartyId,
    /// Unset, it runs the whole party.
    pub(crate) role: Option<Role>,
    executable: PathBuf,
    dir: PathBuf,
    log: PathBuf,
    /// Where this life's part of the log starts.
    log_start: u64,
    child: Option<Child>,
    has_started: bool,
    is_frozen: bool,
    is_stopping: bool,
    earlier_lives: Usage,
}

impl Process {
    pub(super) fn new(executable: &Path, dir: &Path, party: PartyId, role: Option<Role>) -> Self {
        Self {
            party,
            role,
            executable: executable.to_owned(),
            dir: dir.to_owned(),
            log: dir.join(format!("{}.log", role.map_or("party".into(), Role::file_name))),
            log_start: 0,
            child: None,
            has_started: false,
            is_frozen: false,
            is_stopping: false,
            earlier_lives: Usage::default(),
        }
    }

    pub(crate) fn name(&self) -> String {
        let party = format!("party {}", self.party);
        self.role.map_or(party.clone(), |role| format!("{party} {role}"))
    }

    pub(crate) fn is_alive(&self) -> bool {
        self.child.is_some()
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.is_alive() && self.has_started && !self.is_frozen
    }

    pub(crate) fn is_frozen(&self) -> bool {
        self.is_frozen
    }

    /// Starts it if it is dead, and lets it go on if it is frozen. The kernel kills it when the
    /// calling thread ends.
    pub(crate) fn revive(&mut self) -> Result<(), Error> {
        if self.is_alive() {
            self.signal(Signal::CONT);
        } else {
            self.child =
                Some(self.spawn().map_err(Error::cannot(format!("start {}", self.name())))?);
            self.has_started = false;
        }
        self.is_frozen = false;
        Ok(())
    }

    fn spawn(&mut self) -> io::Result<Child> {
        let log = File::options().append(true).create(true).open(&self.log)?;
        self.log_start = log.metadata()?.len();
        let mut command = Command::new(&self.executable);
        command
            .arg("run")
            .args(self.role.map(|role| format!("--only={role}")))
            .arg("--")
            .arg(&self.dir);
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        arma_engine::runtime::supervise(&mut command);
        command.spawn()
    }

    fn signal(&self, signal: Signal) {
        if let Some(child) = &self.child {
            // If it has ended, `check` will say so.
            let _ = process::kill_process(Pid::from_child(child), signal);
        }
    }

    pub(crate) fn freeze(&mut self) {
        self.signal(Signal::STOP);
        self.is_frozen = self.is_alive();
    }

    /// SIGKILL. It returns once the process is gone.
    pub(crate) fn kill(&mut self) {
        self.earlier_lives = self.usage();
        if let Some(mut child) = self.child.take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
        self.is_frozen = false;
    }

    pub(crate) fn ask_to_stop(&mut self) {
        self.is_stopping = true;
        self.signal(Signal::TERM);
    }

    pub(super) fn usage(&self) -> Usage {
        let now = self.child.as_ref().map(|child| Usage::of(child.id()));
        self.earlier_lives.followed_by(now.unwrap_or_default())
    }

    /// Notes whether it has become ready, and fails if it has ended unasked.
    pub(super) fn check(&mut self) -> Result<(), Error> {
        let Some(child) = &mut self.child else { return Ok(()) };
        if let Some(status) = child.try_wait().map_err(Error::cannot("watch a process"))? {
            self.child = None;
            if !self.is_stopping {
                return Err(self.failure(&format!("ended by itself ({status})")));
            }
        }
        self.has_started =
            self.has_started || self.log_end().lines().any(|line| line.ends_with(" is ready"));
        Ok(())
    }

    /// An error that quotes the end of the log. `what` goes on from the process's name.
    pub(crate) fn failure(&self, what: &str) -> Error {
        let log = self.log_end();
        let lines = Vec::from_iter(log.lines());
        let end = lines[lines.len().saturating_sub(QUOTED_LINES)..].join("\n  ");
        Error::Cluster(format!("{} {what}. Its log ends:\n  {end}", self.name()))
    }

    fn log_end(&self) -> String {
        let read = || {
            let (mut log, mut bytes) = (File::open(&self.log)?, Vec::new());
            let start = self.log_start.max(log.metadata()?.len().saturating_sub(LOG_BYTES));
            log.seek(SeekFrom::Start(start))?;
            log.take(LOG_BYTES).read_to_end(&mut bytes).map(|_| bytes)
        };
        String::from_utf8_lossy(&read().unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
