//! What each core counts. Only the core writes its counters, and any thread may read them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use arma_tuning::{CoreMap, Cpu, ThreadTimes};
use arma_wire::Role;
use crossbeam::utils::CachePadded;

use crate::monitor::{CoreSnapshot, Gauges, Source};

/// Declares an enum together with the list of its values and the name of each.
macro_rules! named {
    ($(#[$doc:meta])* $name:ident { $($(#[$value_doc:meta])* $value:ident $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum $name { $($(#[$value_doc])* $value,)* }

        impl $name {
            pub(super) const ALL: &[Self] = &[$(Self::$value,)*];

            pub(super) fn name(self) -> &'static str {
                match self { $(Self::$value => $text,)* }
            }
        }
    };
}

named!(Count {
    /// What the logs did through io_uring.
    LogWrites "log_writes",
    LogSyncs "log_syncs",
    LogBytes "log_bytes",
    LogReads "log_reads",
    BytesSent "bytes_sent",
    BytesReceived "bytes_received",
    /// Messages to nodes whose link was down or full.
    DroppedMessages "dropped_messages",
});

named!(
    /// Why a connection was refused or ended.
    Cause {
        UnknownKey "unknown_key",
        OtherNetwork "other_network",
        OtherVersion "other_version",
        ClientAsNode "client_as_node",
        NodeAsAnother "node_as_another",
        PlainClient "plain_client",
        ForbiddenMessage "forbidden_message",
        FailedTls "failed_tls",
        MalformedFrame "malformed_frame",
        OversizedFrame "oversized_frame",
        TruncatedFrame "truncated_frame",
        SlowFrame "slow_frame",
        HandshakeTimeout "handshake_timeout",
        HandshakeEvicted "handshake_evicted",
        TooManyConnections "too_many_connections",
        SlowReader "slow_reader",
    }
);

#[derive(Default)]
pub(super) struct Counters {
    counts: [AtomicU64; Count::ALL.len()],
    refusals: [AtomicU64; Cause::ALL.len()],
    ticked_at_ns: AtomicU64,
}

impl Counters {
    pub(super) fn add(&self, count: Count, amount: usize) {
        raise(&self.counts[count as usize], amount as u64);
    }

    /// Gives this core's new count.
    pub(super) fn add_refusal(&self, cause: Cause) -> u64 {
        raise(&self.refusals[cause as usize], 1)
    }
}

/// With one writer, no locked instruction is needed.
fn raise(counter: &AtomicU64, amount: u64) -> u64 {
    let value = counter.load(Relaxed).wrapping_add(amount);
    counter.store(value, Relaxed);
    value
}

/// The counters of all of a process's cores, and the gauges of its nodes.
pub(super) struct Tally {
    epoch: Instant,
    cores: Vec<(Cpu, CachePadded<Counters>)>,
    verifiers: Vec<Cpu>,
    /// Empty if nothing monitors the process.
    nodes: BTreeMap<Role, Arc<Gauges>>,
}

impl Tally {
    /// A core's index is its place in `cpus`.
    pub(super) fn new(cpus: &[Cpu]) -> Self {
        let cores = cpus.iter().map(|cpu| (*cpu, CachePadded::default())).collect();
        Self { epoch: Instant::now(), cores, verifiers: Vec::new(), nodes: BTreeMap::new() }
    }

    pub(super) fn with_gauges(map: &CoreMap) -> Self {
        let plain = Self::new(&map.cpus());
        let nodes = map.nodes().map(|(role, _)| (role, Arc::new(Gauges::new(plain.epoch))));
        Self { nodes: nodes.collect(), verifiers: map.verifiers().to_vec(), ..plain }
    }

    pub(super) fn of_core(&self, index: usize) -> &Counters {
        &self.cores[index].1
    }

    /// Shows that the core is alive.
    pub(super) fn beat(&self, index: usize) {
        self.of_core(index).ticked_at_ns.store(self.epoch.elapsed().as_nanos() as u64, Relaxed);
    }

    /// Runs one of a node's tasks, and counts its time as that node's.
    pub(super) fn meter<F: Future<Output = ()>>(
        &self,
        role: Role,
        task: F,
    ) -> impl Future<Output = ()> + use<F> {
        Gauges::meter(self.nodes.get(&role).cloned(), task)
    }

    pub(super) fn total(&self, count: Count) -> u64 {
        self.cores.iter().map(|(_, core)| core.counts[count as usize].load(Relaxed)).sum()
    }

    pub(super) fn refusals(&self, cause: Cause) -> u64 {
        self.cores.iter().map(|(_, core)| core.refusals[cause as usize].load(Relaxed)).sum()
    }

    /// The totals as `name=value` pairs, without the causes that never came up.
    pub(super) fn summary(&self) -> String {
        let counts =
            Count::ALL.iter().map(|count| format!("{}={}", count.name(), self.total(*count)));
        let causes = Cause::ALL.iter().filter(|cause| self.refusals(**cause) > 0);
        let refusals =
            causes.map(|cause| format!("refused_{}={}", cause.name(), self.refusals(*cause)));
        counts.chain(refusals).collect::<Vec<_>>().join(" ")
    }
}

impl Source for Tally {
    fn epoch(&self) -> Instant {
        self.epoch
    }

    fn gauges(&self, role: Role) -> Option<&Gauges> {
        self.nodes.get(&role).map(Arc::as_ref)
    }

    fn cores(&self) -> Vec<CoreSnapshot> {
        // The kernel keeps these times, so they cost the cores nothing.
        let threads = ThreadTimes::by_name(|name| name.starts_with("arma-cpu"));
        let read = |(cpu, core): &(Cpu, CachePadded<Counters>)| {
            let times = threads.get(&format!("arma-cpu{cpu}")).copied().unwrap_or_default();
            let entry = |(name, value): (&str, &AtomicU64)| (name.to_owned(), value.load(Relaxed));
            let counts = Count::ALL.iter().map(|count| count.name()).zip(&core.counts);
            let refusals = Cause::ALL.iter().map(|cause| cause.name()).zip(&core.refusals);
            CoreSnapshot {
                cpu: *cpu,
                verifies: self.verifiers.contains(cpu),
                running_ns: times.running.as_nanos() as u64,
                queued_ns: times.queued.as_nanos() as u64,
                ticked_at_ns: core.ticked_at_ns.load(Relaxed),
                counts: counts.map(entry).collect(),
                refusals: refusals.map(entry).collect(),
            }
        };
        self.cores.iter().map(read).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_summary_adds_up_the_cores() {
        let tally = Tally::new(&[Cpu(0), Cpu(1)]);
        for core in 0..2 {
            tally.of_core(core).add(Count::LogBytes, 300);
            tally.of_core(core).add_refusal(Cause::UnknownKey);
        }
        let summary = tally.summary();
        assert!(summary.contains(" log_bytes=600 "), "{summary}");
        assert!(summary.ends_with("dropped_messages=0 refused_unknown_key=2"), "{summary}");
    }
}
