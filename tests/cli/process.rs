//! A running `arma`, whose output a test can read at any time, and which dies with the test.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use tempfile::TempDir;

/// Only a test that has failed waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Killed when dropped. If the test is failing then, it prints the end of its log.
pub(crate) struct Process {
    child: Child,
    name: String,
    output: TempDir,
}

impl Process {
    pub(crate) fn spawn(command: Command) -> Self {
        Self::spawn_with_input(command, "")
    }

    pub(crate) fn spawn_with_input(command: Command, input: &str) -> Self {
        Self::spawn_with(command, input, None)
    }

    /// Its standard error goes elsewhere, so [`Self::log`] stays empty.
    pub(crate) fn spawn_logging_to(command: Command, log: impl Into<Stdio>) -> Self {
        Self::spawn_with(command, "", Some(log.into()))
    }

    #[expect(unsafe_code, reason = "the death signal can only be set between fork and exec")]
    fn spawn_with(mut command: Command, input: &str, log: Option<Stdio>) -> Self {
        let output = TempDir::new().unwrap();
        let mut stdin = tempfile::tempfile().unwrap();
        stdin.write_all(input.as_bytes()).and_then(|()| stdin.rewind()).unwrap();
        let create = |name| File::create(output.path().join(name)).unwrap();
        command
            .stdin(stdin)
            .stdout(create("stdout"))
            .stderr(log.unwrap_or(create("stderr").into()));
        // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        let words: Vec<_> = command.get_args().map(|word| word.to_string_lossy()).collect();
        let name = format!("arma {}", words.join(" "));
        Self { child: command.spawn().unwrap(), name, output }
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub(crate) fn stdout(&self) -> String {
        self.read("stdout")
    }

    /// Its standard error so far.
    pub(crate) fn log(&self) -> String {
        self.read("stderr")
    }

    fn read(&self, stream: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(stream)).unwrap()).into_owned()
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Fails at once if the process ends without having logged `text`.
    #[track_caller]
    pub(crate) fn wait_for_log(&mut self, text: &str) {
        let what = format!("`{}` logs {text:?}", self.name);
        wait_until(&what, || !self.is_running() || self.log().contains(text));
        assert!(self.log().contains(text), "`{}` ended without logging {text:?}", self.name);
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub(crate) fn finish(mut self) -> Finished {
        wait_until(&format!("`{}` ends", self.name), || !self.is_running());
        let status = self.child.wait().unwrap();
        Finished { name: self.name.clone(), status, stdout: self.stdout(), stderr: self.log() }
    }

    /// Stops it with SIGTERM, and checks that it stops cleanly.
    #[track_caller]
    pub(crate) fn stop(self) {
        self.signal(Signal::TERM);
        self.finish().succeeds();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let end = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- the log of `{}` ends:\n{end}", self.name);
        }
    }
}

pub(crate) struct Finished {
    name: String,
    pub(crate) status: ExitStatus,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Finished {
    /// Gives its standard output.
    #[track_caller]
    pub(crate) fn succeeds(self) -> String {
        self.exits(0, &[]).stdout
    }

    /// Checks for exit code 1, and for each of `phrases` on standard error.
    #[track_caller]
    pub(crate) fn fails_saying(self, phrases: &[&str]) -> Self {
        self.exits(1, phrases)
    }

    #[track_caller]
    pub(crate) fn exits(self, code: i32, phrases: &[&str]) -> Self {
        let Self { name, status, stderr, .. } = &self;
        assert_eq!(status.code(), Some(code), "`{name}` ended with {status}:\n{stderr}");
        for phrase in phrases {
            assert!(stderr.contains(phrase), "`{name}` did not say {phrase:?}:\n{stderr}");
        }
        self
    }
}
