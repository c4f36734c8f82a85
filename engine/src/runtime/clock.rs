//! The steady clock from which a process's nodes get their time.

use std::time::Instant;

use arma_wire::Time;

#[derive(Clone, Copy)]
pub(super) struct Clock(pub(super) Instant);

impl Clock {
    pub(super) fn now(self) -> Time {
        Time::START + self.0.elapsed()
    }
}
