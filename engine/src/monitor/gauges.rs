//! One node's figures. Only its core writes them, and any thread may read them.

use super::delays::Delays;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use arma_roles::node::Readings;
use arma_wire::PartyId;
use arma_wire::health::Offence;
use serde::{Deserialize, Serialize};

/// What a node's driver knows of it.
pub(crate) struct Surroundings {
    pub(crate) waiting_bytes: usize,
    pub(crate) waiting_messages: usize,
    pub(crate) parties: usize,
    pub(crate) quorum: usize,
}

/// Declares each figure twice: as a core writes it, and as it is read.
macro_rules! figures {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        #[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
        #[serde(default)]
        pub(super) struct Figures { $($(#[$doc])* pub(super) $name: u64,)* }

        #[derive(Default)]
        struct Shared { $($name: AtomicU64,)* }

        impl Shared {
            fn load(&self) -> Figures {
                Figures { $($name: self.$name.load(Relaxed),)* }
            }
        }
    };
}

figures! {
    /// Since the process started, like all moments here. It is 0 until the node's first turn.
    read_at_ns,
    is_ready,
    is_pushing_back,
    pushback_ns,
    /// In its tasks, by the clock, so also while the core's thread was short of a CPU.
    busy_ns,
    transactions,
    refused,
    waiting_bytes,
    waiting_messages,
    pooled,
    block,
    blocks_behind,
    term,
    primary,
    parties,
    quorum,
    parties_reached,
    parties_heard,
    /// 0 with enough room, 1 if that is low, and 2 while the disk is full.
    disk_shortage,
    clock_distance_ms,
    /// 1 for an assembler that has an archive.
    archives,
    archived_block,
    archive_backlog_bytes,
    archive_is_failing,
    open_writes,
    /// When a write last began or ended.
    disk_moved_at_ns,
    /// With at least one write open.
    disk_busy_ns,
}

/// Aligned so that no two cores write to one cache line.
#[repr(align(128))]
pub(crate) struct Gauges {
    epoch: Instant,
    figures: Shared,
    pub(crate) delays: Delays,
    /// Offences are rare enough for a lock.
    offences: Mutex<BTreeMap<(PartyId, Offence), u64>>,
}

/// With one writer, no locked instruction is needed.
fn add(figure: &AtomicU64, amount: u64) {
    figure.store(figure.load(Relaxed).wrapping_add(amount), Relaxed);
}

/// Sets a moment to `now_ns`, and gives the time since the one before.
fn move_on(moment: &AtomicU64, now_ns: u64) -> u64 {
    let before_ns = moment.load(Relaxed);
    moment.store(now_ns, Relaxed);
    now_ns.saturating_sub(before_ns)
}

impl Gauges {
    pub(crate) fn new(epoch: Instant) -> Self {
        Self {
            epoch,
            figures: Shared::default(),
            delays: Delays::default(),
            offences: Mutex::default(),
        }
    }

    fn now_ns(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }

    pub(crate) fn set(&self, node: &Readings, around: &Surroundings) {
        let figures = &self.figures;
        let passed_ns = move_on(&figures.read_at_ns, self.now_ns());
        add(&figures.pushback_ns, passed_ns * figures.is_pushing_back.load(Relaxed));
        let archive = node.archive.unwrap_or_default();
        for (figure, value) in [
            (&figures.archives, node.archive.is_some().into()),
            (&figures.archived_block, archive.block.0),
            (&figures.archive_backlog_bytes, archive.backlog_bytes),
            (&figures.archive_is_failing, archive.is_failing.into()),
            (&figures.is_ready, node.is_ready.into()),
            (&figures.is_pushing_back, node.is_pushing_back.into()),
            (&figures.transactions, node.transactions),
            (&figures.refused, node.refused),
            (&figures.waiting_bytes, (node.waiting_bytes + around.waiting_bytes) as u64),
            (&figures.waiting_messages, around.waiting_messages as u64),
            (&figures.pooled, node.pooled as u64),
            (&figures.block, node.block.0),
            (&figures.blocks_behind, node.newest_block.since(node.block)),
            (&figures.clock_distance_ms, node.clock_distance.as_millis() as u64),
            (&figures.term, node.term.0),
            (&figures.primary, node.primary.0.into()),
            (&figures.parties, around.parties as u64),
            (&figures.quorum, around.quorum as u64),
            (&figures.parties_reached, node.parties_reached as u64),
            (&figures.parties_heard, node.parties_heard as u64),
            (&figures.disk_shortage, node.space as u64),
        ] {
            figure.store(value, Relaxed);
        }
    }

    /// Runs one of the node's tasks, and counts its time if there are gauges.
    pub(crate) fn meter<F: Future<Output = ()>>(
        gauges: Option<Arc<Self>>,
        task: F,
    ) -> impl Future<Output = ()> + use<F> {
        let mut task = Box::pin(task);
        poll_fn(move |cx| {
            let Some(gauges) = &gauges else { return task.as_mut().poll(cx) };
            let started = Instant::now();
            let progress = task.as_mut().poll(cx);
            add(&gauges.figures.busy_ns, started.elapsed().as_nanos() as u64);
            progress
        })
    }

    /// Awaits a write with its sync, and shows it as open if there are gauges.
    pub(crate) async fn watch_write<T>(gauges: Option<&Self>, write: impl Future<Output = T>) -> T {
        gauges.inspect(|gauges| gauges.change_open_writes(1));
        let written = write.await;
        gauges.inspect(|gauges| gauges.change_open_writes(-1));
        written
    }

    fn change_open_writes(&self, change: i64) {
        let Shared { open_writes, disk_moved_at_ns, disk_busy_ns, .. } = &self.figures;
        let (now_ns, open) = (self.now_ns(), open_writes.load(Relaxed));
        add(disk_busy_ns, move_on(disk_moved_at_ns, now_ns) * open.min(1));
        open_writes.store(open.saturating_add_signed(change), Relaxed);
    }

    pub(crate) fn count_offence(&self, party: PartyId, offence: Offence) {
        let mut offences = self.offences.lock().unwrap_or_else(PoisonError::into_inner);
        *offences.entry((party, offence)).or_default() += 1;
    }

    /// Each offender with the name of its offence, and the count.
    pub(super) fn offences(&self) -> Vec<(PartyId, String, u64)> {
        let offences = self.offences.lock().unwrap_or_else(PoisonError::into_inner);
        offences.iter().map(|((party, it), count)| (*party, it.name().to_owned(), *count)).collect()
    }

    pub(super) fn load(&self) -> Figures {
        self.figures.load()
    }
}
