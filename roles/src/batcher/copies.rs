//! How long a secondary waits for its own routers' copies of what is in the primary's batch.
//!
//! A copy spares it a signature check, or the bytes of a piece of an outline. But some copies never
//! come, since a client may reach only some parties, and the whole shard waits meanwhile. So the wait
//! is in proportion to what it would spare, and there is none while most missing copies stay away.

use std::time::Duration;

use arma_wire::{Network, Time};

use super::pool::Misses;

/// For each unit of [`crate::frames::work`] that is missing. It is several times what going without
/// costs, as that cost comes out of the shard's top rate.
const WAIT_PER_WORK: Duration = Duration::from_nanos(350);
/// The wait ends this long after the last copy of anything came.
const PAUSE: Duration = Duration::from_millis(40);
/// Whether copies come is judged by the misses of one such period, once it is over.
const PERIOD: Duration = Duration::from_millis(500);

pub(super) struct Copies {
    last_at: Time,
    /// The pool's totals at the start of the last period, and of this one.
    at_starts: [Misses; 2],
    period_ends_at: Time,
    are_expected: bool,
}

impl Copies {
    pub(super) fn new(misses: Misses) -> Self {
        let (last_at, period_ends_at) = Default::default();
        Self { last_at, at_starts: [misses; 2], period_ends_at, are_expected: true }
    }

    pub(super) fn note_parcel(&mut self, now: Time) {
        self.last_at = now;
    }

    pub(super) fn observe(&mut self, now: Time, misses: Misses) {
        if now >= self.period_ends_at {
            let is_after_a_gap = now >= self.period_ends_at + PERIOD;
            self.at_starts = [if is_after_a_gap { misses } else { self.at_starts[1] }, misses];
            self.period_ends_at = now + PERIOD;
        }
        let [last, this] = self.at_starts;
        self.are_expected = 2 * (misses.came_late - last.came_late) >= this.lacked - last.lacked;
    }

    /// When to go on without the `missing_work` of a batch that came at `came_at`.
    pub(super) fn due_at(&self, came_at: Time, missing_work: u64, network: &Network) -> Time {
        if !self.are_expected {
            return came_at;
        }
        // Routers that verify signatures pass copies on in larger steps.
        let fifths = if network.config().clients.signed { 2 } else { 1 };
        let longest = network.config().timeouts.forward / 5 * fifths;
        let worth = WAIT_PER_WORK.saturating_mul(missing_work.try_into().unwrap_or(u32::MAX));
        (came_at.max(self.last_at) + PAUSE).min(came_at + worth.min(longest))
    }
}
