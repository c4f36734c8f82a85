//! A cluster under load, watched from the thread that started it.
//!
//! All waiting goes through [`Supervisor::wait_until`], so that an interrupt, a dead process, a
//! full disk or a recovering party is noticed whatever the run is waiting for.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use arma_client::Client;
use arma_engine::monitor::{Activity, Snapshot};
use arma_tuning::ThreadTimes;

use crate::cluster::{Cluster, disk};
use crate::faults::Injected;
use crate::load::Load;
use crate::usage::Usage;
use crate::{Error, Progress, threads};

/// Seldom, as this thread shares its CPUs with the cluster; more often while timing a recovery.
const TICK: Duration = Duration::from_millis(50);
const QUICK_TICK: Duration = Duration::from_millis(10);

/// The caller's ends of a run.
pub(crate) struct Console<'a> {
    pub(crate) interrupt: &'a AtomicBool,
    pub(crate) on_progress: &'a mut dyn FnMut(Progress<'_>),
}

impl Console<'_> {
    /// Fails if the run is interrupted.
    pub(crate) fn show(&mut self, stage: &str) -> Result<(), Error> {
        (self.on_progress)(Progress::Stage(stage));
        if self.interrupt.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// What the cluster's processes and this one have used, at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) servers: Option<Usage>,
    pub(crate) generator: Usage,
    pub(crate) threads: [ThreadTimes; 3],
    pub(crate) taken_at: SystemTime,
}

pub(crate) struct Supervisor<'a> {
    pub(crate) console: Console<'a>,
    pub(crate) client: Client,
    pub(crate) load: Load,
    /// What a crowd's clients took to connect.
    pub(crate) connecting: Duration,
    /// Unset for a network that was running already.
    pub(crate) cluster: Option<Cluster>,
    pub(crate) injected: Injected,
    pub(crate) stage: &'static str,
    /// At each end of the measured interval, once it has come.
    pub(crate) began: Option<Sample>,
    pub(crate) ended: Option<Sample>,
    /// Each party's counters when the interval began, and what they showed of it when it ended.
    pub(crate) counters: Vec<Vec<Snapshot>>,
    pub(crate) activity: Vec<Activity>,
    pub(crate) rss_mib_per_second: Vec<u64>,
    pub(crate) notes: Vec<String>,
    /// What makes the run fail, apart from the audit.
    pub(crate) problems: Vec<String>,
}

impl Supervisor<'_> {
    pub(crate) fn sample(&self) -> Sample {
        Sample {
            servers: self.cluster.as_ref().map(Cluster::usage),
            generator: Usage::of(std::process::id()),
            threads: threads::of_the_load(),
            taken_at: SystemTime::now(),
        }
    }

    pub(crate) fn measured(&self) -> Duration {
        self.load.meter().measured()
    }

    pub(crate) fn begin(&mut self) {
        if self.is_loaded() {
            self.counters = self.cluster.as_ref().map(Cluster::snapshots).unwrap_or_default();
            self.began = Some(self.sample());
            self.load.meter().begin();
        }
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.ended.is_none()
    }

    /// Ends the measured interval and the load.
    pub(crate) fn end(&mut self) {
        if self.is_loaded() {
            self.load.meter().end();
            self.ended = Some(self.sample());
            self.load.stop_issuing();
            let after = self.cluster.as_ref().map(Cluster::snapshots).unwrap_or_default();
            let pairs = self.counters.iter().zip(&after);
            self.activity = pairs.filter_map(|(old, new)| Activity::between(old, new)).collect();
        }
    }

    /// Says whether `holds` came true within `limit`.
    pub(crate) fn wait_until(
        &mut self,
        limit: Duration,
        mut holds: impl FnMut(&Self) -> bool,
    ) -> Result<bool, Error> {
        let started = Instant::now();
        loop {
            self.look()?;
            if holds(self) {
                return Ok(true);
            }
            let Some(left) = limit.checked_sub(started.elapsed()) else { return Ok(false) };
            std::thread::sleep(left.min(if self.injected.is_recovering() {
                QUICK_TICK
            } else {
                TICK
            }));
        }
    }

    /// Lets the load run for a time. Says whether it lasted that long.
    pub(crate) fn run_for(&mut self, time: Duration) -> Result<bool, Error> {
        Ok(!self.wait_until(time, |supervisor| !supervisor.is_loaded())?)
    }

    /// Lets the load run until this far into the measured interval.
    pub(crate) fn run_until(&mut self, time: Duration) -> Result<bool, Error> {
        self.run_for(time.saturating_sub(self.measured()))
    }

    fn look(&mut self) -> Result<(), Error> {
        let (seconds, ordered) = (self.measured().as_secs(), self.load.ordered());
        self.console
            .show(&format!("{}: {seconds} s, {ordered} transactions ordered", self.stage))?;
        self.cluster.as_mut().map(Cluster::check).transpose()?;
        if let Some(cluster) =
            self.cluster.as_ref().filter(|_| seconds as usize > self.rss_mib_per_second.len())
        {
            self.rss_mib_per_second.resize(seconds as usize, cluster.usage().rss_bytes >> 20);
        }
        self.load.check()?;
        self.watch_recoveries()?;
        if let Some(reason) = self.reason_to_end().filter(|_| self.is_loaded()) {
            self.end();
            let seconds = self.measured().as_secs_f64();
            self.notes
                .push(format!("The load ended early, {seconds:.1} s into the interval: {reason}."));
        }
        Ok(())
    }

    fn reason_to_end(&self) -> Option<&'static str> {
        let parties = self.client.network().size();
        if self
            .cluster
            .as_ref()
            .is_some_and(|cluster| disk::is_nearly_full(cluster.path(), parties))
        {
            return Some("the disk was nearly full; pass --dir, or --set engine.ledger_size=SIZE");
        }
        (self.load.issued() >= self.load.workload().stock())
            .then_some("the signed transactions ran out")
    }
}
