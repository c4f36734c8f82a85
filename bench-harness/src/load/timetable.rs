//! When each transaction of a crowd's open loop is due. Transactions fill numbered *slots*.

use std::num::NonZeroU64;
use std::time::Duration;

use super::meter::due_at;
use crate::Surge;

/// A surge's last transactions are due right at its end, and get this long to leave.
const GRACE: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub(super) struct Timetable {
    /// Each stretch of one rate, with its start and its first slot.
    stretches: Vec<(Duration, u64, NonZeroU64)>,
}

impl Timetable {
    /// Times count from the start of the load, which is `warmup` before those of the surge do.
    pub(super) fn new(rate: NonZeroU64, surge: Option<Surge>, warmup: Duration) -> Self {
        let mut timetable = Self { stretches: vec![(Duration::ZERO, 0, rate)] };
        for (start, rate) in surge.iter().flat_map(|it| [(it.from, it.rate), (it.to, rate)]) {
            let start = warmup.saturating_add(start);
            timetable.stretches.push((start, timetable.due_by(start), rate));
        }
        timetable
    }

    pub(super) fn due_at(&self, slot: u64) -> Duration {
        let stretch = self.stretches.iter().rfind(|(_, first, _)| *first <= slot);
        stretch.map_or(Duration::ZERO, |(start, first, rate)| *start + due_at(slot - first, *rate))
    }

    /// How many slots are due by then.
    pub(super) fn due_by(&self, time: Duration) -> u64 {
        self.stretches.iter().rfind(|(start, ..)| *start <= time).map_or(
            0,
            |(start, first, rate)| {
                first
                    + ((time - *start).as_nanos() * u128::from(rate.get()) / 1_000_000_000) as u64
                    + 1
            },
        )
    }

    /// The first slot that is still worth sending at this time.
    pub(super) fn first_wanted(&self, time: Duration) -> u64 {
        self.stretches
            .get(2)
            .filter(|(end, ..)| *end + GRACE <= time)
            .map_or(0, |(_, first, _)| *first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_surge_has_its_own_rate_and_lapses_at_its_end() {
        let (second, ms) = (Duration::from_secs(1), Duration::from_millis);
        let surge = "1000@1s..3s".parse().ok();
        let timetable = Timetable::new(NonZeroU64::new(10).unwrap(), surge, second);
        assert_eq!([1950, 3000, 5000].map(|at| timetable.due_by(ms(at))), [20, 1022, 2033]);
        assert_eq!([10, 1021, 2032].map(|slot| timetable.due_at(slot)), [1000, 3000, 5000].map(ms));
        assert_eq!([4019, 4020].map(|at| timetable.first_wanted(ms(at))), [0, 2022]);
    }
}
