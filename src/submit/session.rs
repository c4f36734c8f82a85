//! Appends a submit's lines to a session.

use std::io::{self, Write};

use anyhow::Context;
use arma_client::{Client, Session, SessionReceipt, SubmitOptions};

pub(super) struct Appending {
    name: String,
    session: Session,
    /// So many of the next payloads are in the session already.
    to_skip: u64,
    skipped: u64,
    pub(super) sent: u64,
    last: Option<SessionReceipt>,
}

impl Appending {
    pub(super) fn open(
        client: &Client,
        options: SubmitOptions,
        name: String,
        resumes: bool,
    ) -> anyhow::Result<Self> {
        let session = client.sessions(options)?.open(&name)?;
        let to_skip = if resumes { session.last() } else { 0 };
        Ok(Self { name, session, to_skip, skipped: 0, sent: 0, last: None })
    }

    pub(super) fn append(&mut self, line: u64, payload: &[u8]) -> anyhow::Result<()> {
        if self.skipped < self.to_skip {
            self.skipped += 1;
            return Ok(());
        }
        self.last =
            Some(self.session.send(payload).with_context(|| format!("stopped at line {line}"))?);
        self.sent += 1;
        Ok(())
    }

    /// Waits until all that was sent is ordered.
    pub(super) fn wait(&self) -> anyhow::Result<()> {
        Ok(self.last.iter().try_for_each(|last| last.ordered().map(drop))?)
    }

    pub(super) fn report(&self) -> io::Result<()> {
        let Self { name, sent, skipped, .. } = self;
        let (plural, last) = (if *sent == 1 { "" } else { "s" }, self.session.last());
        let skipped = if *skipped > 0 { format!(", {skipped} skipped") } else { String::new() };
        writeln!(
            io::stdout(),
            "{sent} transaction{plural} ordered{skipped}; session {name:?} is at number {last}"
        )
    }
}
