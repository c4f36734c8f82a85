//! What a batcher has seen of its shard's speed. It outlasts a term, so that a primary is judged by what
//! others have done.

use std::time::Duration;

use arma_wire::{Network, Time};

/// The peak falls by about two thirds in this time.
const PEAK_MEMORY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Pace {
    /// From a batch's arrival to its header's, as a moving mean.
    pub(super) ordering: Option<Duration>,
    /// The work that the shard can order in half of T1.
    peak: f64,
    measured_at: Time,
    /// Until when to take the party's routers for busy.
    pub(super) busy_until: Time,
    /// When parcels last waited for room in the pool.
    pub(super) backlog_at: Option<Time>,
    /// A running total of the work in the batches that the chain has taken.
    pub(super) batched_work: u64,
}

impl Pace {
    /// The mean rises quickly and falls slowly, so that jitter counts for the primary.
    pub(super) fn note_ordered(&mut self, took: Duration) {
        self.ordering = Some(match self.ordering {
            Some(mean) if took > mean => (mean * 3 + took) / 4,
            Some(mean) => (mean * 15 + took) / 16,
            None => took,
        });
    }

    pub(super) fn note_capacity(&mut self, now: Time, work: u64) {
        let passed = now.since(std::mem::replace(&mut self.measured_at, now));
        let kept = 1.0 - passed.div_duration_f64(PEAK_MEMORY).min(1.0);
        self.peak = (self.peak * kept).max(work as f64);
    }

    /// How long so much work may take: as long as at half of the shard's peak. An overloaded host works in
    /// bursts, which raise the peak, so under a backlog a quarter will do.
    pub(super) fn time_for(&self, now: Time, work: u64, network: &Network) -> Duration {
        let t1 = network.config().timeouts.forward;
        let span = if self.backlog_at.is_some_and(|at| now < at + t1) { 2 * t1 } else { t1 };
        span.mul_f64(work as f64 / self.peak.max(work.max(1) as f64))
    }
}
