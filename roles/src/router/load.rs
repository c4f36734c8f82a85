//! Whether the router spends most of its time on clients' signatures. If so the primary's router
//! is likely behind too, and the party's batchers do not hold that against it.

use std::time::Duration;

use arma_wire::Time;

const BUSY_FROM: Duration = Duration::from_millis(20);
const MOST: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Load {
    /// The time in steps, less half of all time, within bounds.
    excess: Duration,
    polled_at: Time,
    /// Set by a poll that checks signatures, which must then ask for the next one at once.
    pub(super) is_in_step: bool,
}

impl Load {
    /// Call it at the start of each poll. Says whether the router is busy.
    pub(super) fn measure(&mut self, now: Time) -> bool {
        let half = now.since(std::mem::replace(&mut self.polled_at, now)) / 2;
        self.excess = match std::mem::take(&mut self.is_in_step) {
            true => (self.excess + half).min(MOST),
            false => self.excess.saturating_sub(half),
        };
        self.excess >= BUSY_FROM
    }
}
