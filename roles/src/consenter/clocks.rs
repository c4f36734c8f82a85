//! The consenter's wall clock, and how it compares with those of the other voters.
//!
//! A consenter whose clock is far from the median goes by the median. That lies between two correct
//! parties' clocks, so a wrong clock costs neither a round nor the accuracy of a block's time.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use arma_wire::{PartyId, Signer, Time, Timestamp};

/// A reading can only be late, so the best of the last few counts.
const SAMPLES: usize = 8;
const STALE: Duration = Duration::from_secs(3);
/// Less than this may be the network's delay.
const FAR_NS: u64 = 250_000_000;

#[derive(Default)]
pub(super) struct Clocks {
    /// The wall clock at the start of the steady one, in nanoseconds.
    own_base_ns: i64,
    /// The same by each other party's last readings, and when the last came.
    heard: BTreeMap<PartyId, (VecDeque<i64>, Time)>,
    /// The middle of those, if a quorum was heard lately.
    median_base_ns: Option<i64>,
}

impl Clocks {
    pub(super) fn set(&mut self, now: Time, time: Timestamp) {
        let base_ns = base_of(now, time);
        // After a jump of all clocks the others' last readings would be taken for the truth.
        if base_ns.abs_diff(std::mem::replace(&mut self.own_base_ns, base_ns)) > FAR_NS {
            (self.heard, self.median_base_ns) = Default::default();
        }
    }

    pub(super) fn hear(&mut self, now: Time, from: PartyId, time: Timestamp, own: &Signer) {
        let network = own.network();
        let (samples, at) = self.heard.entry(from).or_default();
        samples.truncate(SAMPLES - 1);
        samples.push_front(base_of(now, time));
        *at = now;
        self.heard.retain(|party, (_, at)| network.is_voter(*party) && now < *at + STALE);
        let others = self.heard.values().filter_map(|(samples, _)| samples.iter().copied().max());
        let mut bases = Vec::from_iter(others.chain([self.own_base_ns]));
        bases.sort_unstable();
        self.median_base_ns = (bases.len() >= network.quorum()).then(|| bases[bases.len() / 2]);
    }

    pub(super) fn own(&self, now: Time) -> Timestamp {
        steady(now).plus_ns(self.own_base_ns)
    }

    pub(super) fn trusted(&self, now: Time) -> Timestamp {
        let median = self.median_base_ns.filter(|it| it.abs_diff(self.own_base_ns) > FAR_NS);
        steady(now).plus_ns(median.unwrap_or(self.own_base_ns))
    }

    pub(super) fn distance(&self) -> Duration {
        Duration::from_nanos(self.median_base_ns.map_or(0, |it| it.abs_diff(self.own_base_ns)))
    }
}

fn steady(now: Time) -> Timestamp {
    Timestamp(now.since(Time::START).as_nanos() as u64)
}

fn base_of(now: Time, time: Timestamp) -> i64 {
    time.ns_after(steady(now))
}
