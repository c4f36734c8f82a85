//! One party's process, which cannot outlive this one.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::SyncSender;

use anyhow::Context;
use arma_party::folder::PartyFolder;
use arma_wire::PartyId;
use rustix::process::{self, Pid, Signal};

use super::Event;

/// A longer line is passed on in pieces.
const MAX_LINE_BYTES: u64 = 64 << 10;

pub(super) struct PartyProcess {
    child: Child,
    pub(super) dir: PathBuf,
}

impl PartyProcess {
    /// Call it on the main thread: the kernel kills the child when the calling thread ends.
    pub(super) fn start(folder: &PartyFolder, events: SyncSender<Event>) -> anyhow::Result<Self> {
        let party = folder.party();
        let (log, log_writer) = io::pipe()?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["run", "--"]).arg(folder.dir());
        command.stdin(Stdio::null()).stdout(log_writer.try_clone()?).stderr(log_writer);
        arma_engine::runtime::supervise(&mut command);
        let child = command.spawn().with_context(|| format!("cannot start party {party}"))?;
        let child = Self { child, dir: folder.dir().to_owned() };
        std::thread::Builder::new().spawn(move || pass_on(party, log, &events))?;
        Ok(child)
    }

    pub(super) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(super) fn ask_to_stop(&self) {
        // A frozen party has to be woken to hear it. One that has just ended needs neither.
        for signal in [Signal::TERM, Signal::CONT] {
            let _ = process::kill_process(Pid::from_child(&self.child), signal);
        }
    }

    pub(super) fn wait(mut self) -> io::Result<ExitStatus> {
        self.child.wait()
    }
}

impl Drop for PartyProcess {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// A party that was still starting has no handler yet, and nothing to finish either.
pub(super) fn is_clean_stop(status: ExitStatus) -> bool {
    status.success() || status.signal() == Some(Signal::TERM.as_raw())
}

fn pass_on(party: PartyId, log: impl Read, events: &SyncSender<Event>) {
    let (mut log, mut line) = (BufReader::new(log), Vec::new());
    while log.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line).is_ok_and(|n| n > 0) {
        let text = String::from_utf8_lossy(&line).trim_end().to_owned();
        if events.send(Event::Logged(party, text)).is_err() {
            return;
        }
        line.clear();
    }
    let _ = events.send(Event::Ended(party));
}
