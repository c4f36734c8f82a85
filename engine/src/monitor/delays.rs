//! How long transactions spend in each stage of a node, as HDR histograms.

use std::collections::BTreeMap;
use std::sync::Mutex;

use arma_roles::node::{Delay, Stage};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// Longer delays count as this.
const LONGEST_US: u64 = 600_000_000;
const SIGNIFICANT_DIGITS: u8 = 2;

fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(LONGEST_US, SIGNIFICANT_DIGITS).expect("these bounds are valid")
}

#[derive(Default)]
pub(crate) struct Delays(Mutex<BTreeMap<Stage, Histogram<u64>>>);

impl Delays {
    /// Empties `measured`, unless the monitor is reading. A core never waits for it.
    pub(crate) fn record(&self, measured: &mut Vec<Delay>) {
        let Some(Ok(mut stages)) = (!measured.is_empty()).then(|| self.0.try_lock()) else {
            return;
        };
        for Delay { stage, took, count } in measured.drain(..) {
            stages
                .entry(stage)
                .or_insert_with(histogram)
                .saturating_record_n(took.as_micros() as u64, count);
        }
    }

    pub(super) fn load(&self) -> BTreeMap<Stage, Tallied> {
        let stages = self.0.lock().map(|stages| stages.clone()).unwrap_or_default();
        let tally = |histogram: Histogram<u64>| {
            let recorded = histogram.iter_recorded();
            Tallied(
                recorded
                    .map(|it| {
                        (histogram.median_equivalent(it.value_iterated_to()), it.count_at_value())
                    })
                    .collect(),
            )
        };
        stages.into_iter().map(|(stage, histogram)| (stage, tally(histogram))).collect()
    }
}

/// A histogram as a snapshot carries it: rising microseconds, each with its count.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Tallied(pub(super) Vec<(u64, u64)>);

impl Tallied {
    pub(super) fn count_up_to(&self, most_us: u64) -> u64 {
        self.0.iter().take_while(|(us, _)| *us <= most_us).map(|(_, count)| count).sum()
    }

    pub(super) fn sum_ns(&self) -> u64 {
        self.0.iter().fold(0, |sum, (us, count)| {
            sum.wrapping_add(us.wrapping_mul(*count).wrapping_mul(1000))
        })
    }
}

/// What one stage gained in an interval, over any number of nodes.
pub(super) struct Gained(Histogram<u64>);

impl Default for Gained {
    fn default() -> Self {
        Self(histogram())
    }
}

impl Gained {
    pub(super) fn add(&mut self, before: Option<&Tallied>, after: &Tallied) {
        let before = BTreeMap::from_iter(before.into_iter().flat_map(|it| it.0.iter().copied()));
        for (us, count) in &after.0 {
            let gained = count.saturating_sub(before.get(us).copied().unwrap_or(0));
            if gained > 0 {
                self.0.saturating_record_n(*us, gained);
            }
        }
    }

    pub(super) fn summary(&self, stage: Stage) -> Option<StageDelay> {
        let ms = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e3;
        let (count, mean_ms) = (self.0.len(), self.0.mean() / 1e3);
        (count > 0).then(|| StageDelay {
            stage,
            count,
            mean_ms,
            p50_ms: ms(0.5),
            p99_ms: ms(0.99),
            max_ms: ms(1.0),
        })
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct StageDelay {
    pub stage: Stage,
    /// Of transactions, or of writes.
    pub count: u64,
    pub mean_ms: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn an_interval_shows_only_what_it_gained_and_weighs_it_by_transactions() {
        let delays = Delays::default();
        let record = |ms, count| {
            delays.record(&mut vec![Delay {
                stage: Stage::Sync,
                took: Duration::from_millis(ms),
                count,
            }])
        };
        record(900, 1000);
        let before = delays.load();
        record(2, 98);
        record(50, 2);
        let mut gained = Gained::default();
        gained.add(before.get(&Stage::Sync), &delays.load()[&Stage::Sync]);
        let StageDelay { count, p50_ms, p99_ms, max_ms, .. } = gained.summary(Stage::Sync).unwrap();
        assert_eq!((count, p50_ms.round(), p99_ms.round(), max_ms.round()), (100, 2.0, 50.0, 50.0));
    }
}
