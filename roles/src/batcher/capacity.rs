//! How much work a shard can order in a span of time, by what it has been seen to do.
//!
//! While parcels wait for the pool, the shard orders all that it can, so its rate is its capacity.
//! At other times its rate says only that the capacity is no lower. The estimate therefore outlasts
//! a quiet spell, and a burst after one gets into the pool at once.

use std::collections::VecDeque;
use std::time::Duration;

use arma_wire::Time;

#[derive(Default)]
pub(super) struct Capacity {
    /// The chain's running total at a few moments within the span, oldest first.
    samples: VecDeque<(Time, u64)>,
    /// When no parcel was last found waiting.
    slack_at: Time,
    work: u64,
}

impl Capacity {
    pub(super) fn work(&self) -> u64 {
        self.work
    }

    /// `total` is all the work that the shard has ordered.
    pub(super) fn measure(&mut self, now: Time, span: Duration, total: u64, is_backlogged: bool) {
        while self.samples.pop_front_if(|(taken_at, _)| *taken_at + span < now).is_some() {}
        if self.samples.back().is_none_or(|(taken_at, _)| *taken_at + span / 8 <= now) {
            self.samples.push_back((now, total));
        }
        let recent = self.samples.front().map_or(0, |(_, earlier)| total.saturating_sub(*earlier));
        if !is_backlogged {
            self.slack_at = now;
        }
        self.work = if self.slack_at + span <= now { recent } else { self.work.max(recent) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPAN: Duration = Duration::from_millis(80);

    #[test]
    fn capacity_outlasts_a_quiet_spell_and_falls_only_under_a_backlog() {
        let (mut capacity, mut now, mut total) = (Capacity::default(), Time::START, 0);
        let mut after_a_second = |work_per_step, is_backlogged| {
            for _ in 0..100 {
                (now, total) = (now + SPAN / 8, total + work_per_step);
                capacity.measure(now, SPAN, total, is_backlogged);
            }
            capacity.work()
        };
        assert_eq!(after_a_second(100, true), 800);
        assert_eq!(after_a_second(0, false), 800);
        assert_eq!(after_a_second(200, false), 1600);
        assert_eq!(after_a_second(10, true), 80);
    }
}
