//! Runs the search's candidates on throwaway clusters, within the budget.

use std::collections::BTreeSet;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arma_wire::PartyId;

use super::TunePlan;
use super::candidate::Candidate;
use super::search::{Run, Runner};
use crate::{Error, Plan, Progress, Setting};

/// Any run but the first is given up after this, and 6 intervals more.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Runs<'a> {
    plan: &'a TunePlan,
    started: Instant,
    interval: Duration,
    count: usize,
    /// How long the last run took that gave figures.
    usual_run: Duration,
    pub(super) caveats: BTreeSet<String>,
    interrupt: &'a AtomicBool,
    on_progress: &'a mut dyn FnMut(Progress<'_>),
}

impl<'a> Runs<'a> {
    /// The budget counts from `started`, and each run is measured for `interval`.
    pub(super) fn new(
        plan: &'a TunePlan,
        started: Instant,
        interval: Duration,
        interrupt: &'a AtomicBool,
        on_progress: &'a mut dyn FnMut(Progress<'_>),
    ) -> Self {
        let (count, usual_run, caveats) = Default::default();
        Self { plan, started, interval, count, usual_run, caveats, interrupt, on_progress }
    }

    /// With fewer than two runs there would be nothing to rank.
    fn left(&self) -> Duration {
        match self.count {
            0 | 1 => Duration::MAX,
            _ => self.plan.budget.saturating_sub(self.started.elapsed()),
        }
    }

    fn plan_for(&self, candidate: &Candidate) -> Plan {
        let mut cluster = self.plan.cluster.clone();
        (cluster.shards, cluster.routers) = (Some(candidate.shards), candidate.routers);
        let setting = |party, table: &str, (key, value): &(String, String)| Setting {
            party,
            table: table.to_owned(),
            key: key.clone(),
            value: value.as_str().into(),
        };
        cluster.settings.retain(|setting| setting.table != "cores");
        cluster.settings.extend(candidate.engine().iter().map(|it| setting(None, "engine", it)));
        for (party, cores) in (1..).map(PartyId).zip(&candidate.map.cores) {
            cluster.settings.extend(cores.iter().map(|it| setting(Some(party), "cores", it)));
        }
        Plan {
            in_flight: candidate.in_flight.and_then(NonZeroU64::new),
            ..Plan::saturating(cluster, self.plan.tx_size, self.interval)
        }
    }
}

impl Runner for Runs<'_> {
    fn spent(&self) -> f64 {
        self.started.elapsed().div_duration_f64(self.plan.budget)
    }

    fn run(&mut self, candidate: &Candidate) -> Result<Option<Run>, Error> {
        let (began, left) = (Instant::now(), self.left());
        self.count += 1;
        if left <= self.usual_run {
            return Ok(None);
        }
        let (patience, give_up) = (PATIENCE + 6 * self.interval, AtomicBool::new(false));
        let outcome = crate::run(&self.plan_for(candidate), &give_up, &mut |progress| {
            let is_late = self.count > 1 && began.elapsed() > patience.min(left);
            give_up.store(is_late || self.interrupt.load(Relaxed), Relaxed);
            (self.on_progress)(progress);
        });
        let failed = |remark: String| Run { tps: 0.0, p99_ms: 0.0, remark };
        let run = match outcome {
            _ if self.interrupt.load(Relaxed) => return Err(Error::Interrupted),
            Err(Error::Interrupted) if left < patience => return Ok(None),
            Err(Error::Interrupted) => failed(format!("it was given up after {patience:.0?}")),
            Err(error @ Error::Plan(_)) => return Err(error),
            Err(error) => failed(error.to_string()),
            Ok(report)
                if report.audit.lost + report.audit.duplicated + report.audit.altered > 0 =>
            {
                let problems = report.audit.problems.join("; ");
                return Err(Error::Cluster(format!("a run of {candidate} failed: {problems}")));
            }
            Ok(report) if !report.passed => failed(report.audit.problems.join("; ")),
            Ok(report) => {
                self.usual_run = began.elapsed();
                if report.generator.as_ref().is_some_and(|it| it.bottleneck.is_some()) {
                    let caveat =
                        "In some runs the load itself set the pace, which hides differences.";
                    self.caveats.insert(caveat.to_owned());
                }
                Run { tps: report.tps, p99_ms: report.latency_ms.p99, remark: report.bottleneck() }
            }
        };
        let figures = match run.tps > 0.0 {
            true => format!("{:.0} tx/s, p99 {:.0} ms", run.tps, run.p99_ms),
            false => run.remark.clone(),
        };
        let seconds = self.started.elapsed().as_secs();
        (self.on_progress)(Progress::Line(&format!("{seconds:>3} s  {candidate}: {figures}")));
        Ok(Some(run))
    }
}
