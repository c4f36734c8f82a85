//! How this process's threads spend their time, and whether one of them holds the load back.

use std::collections::BTreeMap;
use std::time::Duration;

use arma_tuning::ThreadTimes;
use serde::Serialize;

/// Each thread of the load: its name in the report, and in the kernel.
const THREADS: [(&str, &str); 3] =
    [("generator", "bench-send"), ("submitter", "arma-submit"), ("reader", "bench-read")];
/// A thread that waits for less than this part of the time sets the pace.
const LEAST_WAITING: f64 = 0.1;

/// One for each thread of the load. Zero for one that does not run.
pub(crate) fn of_the_load() -> [ThreadTimes; 3] {
    let times = ThreadTimes::by_name(|name| THREADS.iter().any(|(_, known)| *known == name));
    THREADS.map(|(_, name)| times.get(name).copied().unwrap_or_default())
}

/// Whether the figures are the cluster's, or the benchmark's own.
#[derive(Clone, Debug, Serialize)]
pub struct GeneratorUse {
    pub threads: BTreeMap<&'static str, ThreadUse>,
    /// The thread that hardly ever had to wait for the cluster, if there is one.
    pub(crate) bottleneck: Option<&'static str>,
}

/// Parts of the measured interval, which add up to 1.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct ThreadUse {
    pub busy: f64,
    /// Able to run, with no CPU free.
    pub(crate) queued: f64,
    /// For the cluster, or in an open loop for the schedule.
    pub waiting: f64,
}

impl GeneratorUse {
    pub(crate) fn between(began: [ThreadTimes; 3], ended: [ThreadTimes; 3], seconds: f64) -> Self {
        let part = |from: Duration, to: Duration| to.saturating_sub(from).as_secs_f64() / seconds;
        let used = began.iter().zip(ended).map(|(began, ended)| {
            let busy = part(began.running, ended.running).min(1.0);
            let queued = part(began.queued, ended.queued).min(1.0 - busy);
            ThreadUse { busy, queued, waiting: 1.0 - busy - queued }
        });
        let threads = BTreeMap::from_iter(THREADS.iter().map(|(name, _)| *name).zip(used));
        let pressed = threads.iter().filter(|(_, used)| used.waiting < LEAST_WAITING);
        let busiest = pressed.max_by(|a, b| a.1.busy.total_cmp(&b.1.busy));
        Self { bottleneck: busiest.map(|(name, _)| *name), threads }
    }

    pub(crate) fn note(&self) -> Option<String> {
        let (name, used) = self.threads.get_key_value(self.bottleneck?)?;
        let cure = match *name {
            _ if used.queued > used.busy / 4.0 => "Run the load where it has CPUs of its own",
            "reader" => "Every reader verifies the whole ledger, so it takes a faster core",
            _ => "Share the load among several `arma bench --cluster`",
        };
        Some(format!(
            "The benchmark's {name} was the bottleneck: busy {:.0}% of the time, and short of a \
             CPU {:.0}%. {cure}.",
            100.0 * used.busy,
            100.0 * used.queued
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_one_second(running_and_queued_ms: [(u64, u64); 3]) -> GeneratorUse {
        let ended = running_and_queued_ms.map(|(running, queued)| ThreadTimes {
            running: Duration::from_millis(running),
            queued: Duration::from_millis(queued),
        });
        GeneratorUse::between(Default::default(), ended, 1.0)
    }

    #[test]
    fn a_thread_is_the_bottleneck_only_if_it_hardly_waits() {
        let idle = in_one_second([(500, 250), (100, 0), (800, 0)]);
        assert_eq!(idle.threads["generator"], ThreadUse { busy: 0.5, queued: 0.25, waiting: 0.25 });
        assert_eq!((idle.bottleneck, idle.note()), (None, None));

        let busy = in_one_second([(100, 0), (1010, 0), (300, 0)]);
        assert_eq!(busy.bottleneck, Some("submitter"));
        assert!(busy.note().unwrap().contains("Share the load"));

        let starved = in_one_second([(100, 0), (100, 0), (400, 550)]);
        assert_eq!(starved.bottleneck, Some("reader"));
        assert!(starved.note().unwrap().contains("CPUs of its own"));
    }
}
