//! What each core counts. Only the core writes its counters, and any thread may read them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam::utils::CachePadded;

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

/// The counters of all of a process's cores.
pub(super) struct Tally(Vec<CachePadded<Counters>>);

impl Tally {
    pub(super) fn new(cores: usize) -> Self {
        Self((0..cores).map(|_| CachePadded::default()).collect())
    }

    pub(super) fn of_core(&self, index: usize) -> &Counters {
        &self.0[index]
    }

    pub(super) fn total(&self, count: Count) -> u64 {
        self.0.iter().map(|core| core.counts[count as usize].load(Relaxed)).sum()
    }

    pub(super) fn refusals(&self, cause: Cause) -> u64 {
        self.0.iter().map(|core| core.refusals[cause as usize].load(Relaxed)).sum()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_summary_adds_up_the_cores() {
        let tally = Tally::new(2);
        for core in 0..2 {
            tally.of_core(core).add(Count::LogBytes, 300);
            tally.of_core(core).add_refusal(Cause::UnknownKey);
        }
        let summary = tally.summary();
        assert!(summary.contains(" log_bytes=600 "), "{summary}");
        assert!(summary.ends_with("dropped_messages=0 refused_unknown_key=2"), "{summary}");
    }
}
