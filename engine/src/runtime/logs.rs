//! The writer, the reader and the chores of one log. They overlap, and none ever holds up the node.
//!
//! Their queues have no bound of their own: a node asks for only as much as its protocol lets it
//! have outstanding, and nothing that it asks for may be dropped.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arma_roles::node::{Delay, Stage};
use arma_roles::node::{Input, LogId, Ticket, Write};
use arma_storage::{Counters, Entry, Log, LogError, Recovered, Span, UringDisk};
use futures_lite::future::zip;

use super::RunError;
use super::counters::Count;
use super::shared::{Event, Process};
use super::signal::{Latch, Signal};
use super::site::Site;
use crate::monitor::{Gauges, Source as _};
use crate::runtime::reactor::sleep;
use crate::runtime::reactor::within;

/// A group ends once it has this much, as the log copies it into one buffer.
const GROUP_BYTES: usize = 16 << 20;

/// The journal is read back whole at each start, and its files are reused.
const JOURNAL_SEGMENT_BYTES: u64 = 2 << 20;
/// Nobody waits for a header's sync, so those of this long share one.
const HEADER_GAP: Duration = Duration::from_millis(50);
/// Unless this many wait, as they do while catching up.
const HEADERS_IN_A_HURRY: usize = 64;
/// How often chores are tried while a backup holds them up.
const HELD_CHORE_GAP: Duration = Duration::from_millis(100);

/// The node's side of an open log.
pub(super) struct LogTasks(Rc<Requests>);

#[derive(Default)]
struct Requests {
    writes: RefCell<VecDeque<(Ticket, Write)>>,
    reads: RefCell<VecDeque<(Ticket, Span)>>,
    is_closing: Cell<bool>,
    changed: Signal,
    closed: Latch,
}

impl LogTasks {
    pub(super) async fn open(
        process: &Arc<Process>,
        site: &Rc<Site>,
        id: LogId,
    ) -> Result<(Self, Recovered), RunError> {
        let role = site.node().role;
        let failed = |error: LogError| process.log_failure(role, error);
        let disk = UringDisk::open(site.core.ring.clone(), &process.folder.log_dir(role, id))
            .await
            .map_err(failed)?;
        let mut options = process.folder.log_options();
        if id == LogId::Consensus {
            options.segment_bytes = options.segment_bytes.min(JOURNAL_SEGMENT_BYTES);
            options.packs_from_bytes = u64::MAX;
        }
        let (log, recovered) = Log::open(disk, options).await.map_err(failed)?;
        let requests = Rc::new(Requests::default());
        let (process, shared) = (process.clone(), requests.clone());
        site.spawn(Worker { process, site: site.clone(), id, log, requests: shared }.run());
        Ok((Self(requests), recovered))
    }

    pub(super) fn write(&self, ticket: Ticket, write: Write) {
        self.0.writes.borrow_mut().push_back((ticket, write));
        self.0.changed.wake();
    }

    pub(super) fn read(&self, ticket: Ticket, span: Span) {
        self.0.reads.borrow_mut().push_back((ticket, span));
        self.0.changed.wake();
    }

    /// Finishes the writes that wait, and seals the log.
    pub(super) async fn close(self) {
        self.0.is_closing.set(true);
        self.0.changed.wake();
        self.0.closed.wait().await;
    }
}

struct Worker {
    process: Arc<Process>,
    site: Rc<Site>,
    id: LogId,
    log: Log<UringDisk>,
    requests: Rc<Requests>,
}

impl Worker {
    async fn run(self) {
        // Reported at once, as the reader ends only when the process stops.
        let report = |error| self.process.report(Event::Failed(error));
        let write = async { self.write_all().await.map_err(report) };
        let chores = async { self.do_chores().await.map_err(|error| report(self.failed(error))) };
        let ((written, done), ()) = zip(zip(write, chores), self.read_all()).await;
        let role = self.site.node().role;
        if written.and(done).is_ok()
            && let Err(error) = self.log.close().await
        {
            report(self.process.log_failure(role, error));
        }
        self.requests.closed.set();
    }

    fn failed(&self, error: LogError) -> RunError {
        self.process.log_failure(self.site.node().role, error)
    }

    async fn do_chores(&self) -> Result<(), LogError> {
        let Requests { is_closing, changed, .. } = &*self.requests;
        loop {
            self.log.set_frugal(self.process.disks.is_full());
            changed.until(|| is_closing.get() || self.log.has_chores()).await;
            if is_closing.get() {
                return Ok(());
            }
            if !self.log.do_chore().await? {
                sleep(HELD_CHORE_GAP).await;
            }
            self.site.core.pacer.pause().await;
        }
    }

    async fn write_all(&self) -> Result<(), RunError> {
        let Requests { writes, is_closing, changed, .. } = &*self.requests;
        let (role, mut must_record_past) = (self.site.node().role, true);
        let mut counted = Counters::default();
        loop {
            changed.until(|| is_closing.get() || !writes.borrow().is_empty()).await;
            if self.id == LogId::Headers {
                within(
                    HEADER_GAP,
                    changed
                        .until(|| is_closing.get() || writes.borrow().len() >= HEADERS_IN_A_HURRY),
                )
                .await;
            }
            let Some((mut ticket, write)) = writes.borrow_mut().pop_front() else { return Ok(()) };
            self.log.set_frugal(self.process.disks.is_full());
            let written = match write {
                Write::Append(first) => {
                    let group = take_group(first, &mut ticket, &mut writes.borrow_mut());
                    let (gauges, began) = (self.process.tally.gauges(role), Instant::now());
                    let written = Gauges::watch_write(gauges, self.log.append(&group)).await;
                    self.site.delays.borrow_mut().push(Delay {
                        stage: Stage::Write,
                        took: began.elapsed(),
                        count: 1,
                    });
                    written
                }
                Write::Mend { first, records } => self.log.mend(first, &records).await,
                Write::Prune { below } => self.log.prune(below).await,
            };
            written.map_err(|error| self.failed(error))?;
            self.count_since(&mut counted);
            // It blocks this once, so that no vote can leave before the record is there.
            if std::mem::take(&mut must_record_past) {
                self.process.folder.record_has_run(role)?;
            }
            self.site.inbox.complete(Input::Synced(self.id, ticket));
            // What the node writes in answer can then join the next group.
            self.site.core.pacer.pause().await;
        }
    }

    fn count_since(&self, counted: &mut Counters) {
        let (now, core) = (self.log.counters(), &self.site.core);
        core.count(Count::LogWrites, (now.writes - counted.writes) as usize);
        core.count(Count::LogSyncs, (now.syncs - counted.syncs) as usize);
        core.count(Count::LogBytes, (now.written_bytes - counted.written_bytes) as usize);
        *counted = now;
    }

    async fn read_all(&self) {
        let Requests { reads, is_closing, changed, .. } = &*self.requests;
        loop {
            changed.until(|| is_closing.get() || !reads.borrow().is_empty()).await;
            let next = reads.borrow_mut().pop_front().filter(|_| !is_closing.get());
            let Some((ticket, span)) = next else { return };
            self.site.inbox.complete(Input::Read(ticket, self.log.read(span).await));
            self.site.core.count(Count::LogReads, 1);
            self.site.core.pacer.pause().await;
        }
    }
}

/// Adds to `first` the appends that wait right behind it, and moves `ticket` on to the last.
fn take_group(
    first: Entry,
    ticket: &mut Ticket,
    writes: &mut VecDeque<(Ticket, Write)>,
) -> Vec<Entry> {
    let size_of = |(Entry::Record { bytes, .. } | Entry::Note(bytes)): &Entry| bytes.len();
    let mut bytes = size_of(&first);
    let mut group = vec![first];
    while let Some((next, Write::Append(entry))) =
        writes.pop_front_if(|(_, write)| bytes < GROUP_BYTES && matches!(write, Write::Append(_)))
    {
        bytes += size_of(&entry);
        group.push(entry);
        *ticket = next;
    }
    group
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiting_appends_share_a_sync_but_never_overtake_another_write() {
        let record = |key| Entry::Record { key, bytes: vec![0; 100].into() };
        let mut writes = VecDeque::from([
            (Ticket(2), Write::Append(record(2))),
            (Ticket(4), Write::Prune { below: 1 }),
            (Ticket(5), Write::Append(record(3))),
        ]);
        let mut ticket = Ticket(1);
        assert_eq!(take_group(record(1), &mut ticket, &mut writes), [record(1), record(2)]);
        assert_eq!((ticket, writes.len()), (Ticket(2), 2));
    }
}
