//! Searches core maps, shapes and batch settings with short runs of throwaway clusters.
//!
//! Of a real party it reads only the config files. Every run has new keys, ports and folders.

mod candidate;
mod search;

use std::collections::BTreeSet;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arma_engine::Settings;
use arma_engine::folder::PartyFolder;
use arma_tuning::{Topology, Workload};
use arma_wire::{Limits, PartyId, Timeouts};
use serde::Serialize;

use self::candidate::Space;
pub use self::candidate::{Candidate, Entries, Map};
pub use self::search::{Run, Trial};
use self::search::{Runner, Search};
use crate::specimen::Specimen;
use crate::{Error, Host, Plan, Progress, Setting, Throwaway};

/// With its start, warm-up, drain and audit a run takes over twice its measured time.
const BUDGET_IN_INTERVALS: u32 = 72;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_INTERVAL: Duration = Duration::from_secs(10);
/// Any run but the first is given up after this, and 6 intervals more.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct TunePlan {
    /// Where the search starts. Its settings count over the party's.
    pub cluster: Throwaway,
    pub party: Option<PartyFolder>,
    pub tx_size: usize,
    pub budget: Duration,
    pub p99_limit: Option<Duration>,
    /// Leave alone the counts of shards and routers, which `network.toml` fixes.
    pub keep_shape: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Tuning {
    /// The version of this format.
    pub version: u32,
    /// The best first. There is at least one.
    pub trials: Vec<Trial>,
    /// The winner's `[cores]`, for the given party or else the first.
    #[serde(skip)]
    pub cores: Entries,
    pub parties: u8,
    pub signed: bool,
    pub tx_size: usize,
    pub seconds: f64,
    pub interval_s: f64,
    pub notes: Vec<String>,
    pub host: Host,
}

impl TunePlan {
    /// Makes the cluster like the part of this party's network that is on its host.
    pub fn model_on(&mut self, party: PartyFolder) {
        let (cluster, config) = (&mut self.cluster, party.network().config());
        cluster.parties = place_on_host(&party).1 as u8;
        cluster.shards = Some(config.shards);
        cluster.routers = party.network().routers_of(party.party()).count() as u16;
        cluster.assemblers = party.network().assemblers_of(party.party()).count() as u16;
        cluster.window = config.protocol.window;
        cluster.client_tls = config.clients.tls;
        cluster.keys =
            config.clients.signed.then(|| config.clients.keys.len().clamp(1, 256) as u16);
        // A quota would hide the differences, and a throwaway ledger needs no bound.
        let own = Settings { client_rate: None, ledger_size: None, ..party.settings().clone() };
        let own = toml::Table::try_from(own).expect("settings are a TOML table").into_iter();
        let setting = |(key, value)| Setting { party: None, table: "engine".into(), key, value };
        cluster.settings.splice(..0, own.map(setting));
        self.party = Some(party);
    }

    fn rank(&self) -> usize {
        self.party.as_ref().map_or(0, |party| place_on_host(party).0)
    }

    fn start(&self, automatic: &Map) -> Result<Candidate, Error> {
        let given =
            |table: &'static str| self.cluster.settings.iter().filter(move |s| s.table == table);
        let entry = |setting: &Setting| (setting.key.clone(), setting.value.clone());
        let table = toml::Table::from_iter(given("engine").map(entry));
        let engine: Settings =
            table.try_into().map_err(|error| Error::Plan(format!("--set: {error}")))?;
        let Settings { batch_size, batch_delay, decision_gap, pool_size, client_window, .. } =
            engine;

        let text =
            |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
        let set = Entries::from_iter(given("cores").map(|it| (it.key.clone(), text(&it.value))));
        let mut cores = vec![set.clone(); automatic.cores.len()];
        if let Some(party) = self.party.as_ref().filter(|_| set.is_empty()) {
            let written = party.cores().entries().into_iter();
            cores[self.rank()] = written.map(|(key, cpus)| (key, cpus.to_string())).collect();
        }
        Ok(Candidate {
            shards: self.cluster.shard_count(),
            routers: self.cluster.routers,
            map: Map {
                name: if cores == automatic.cores { automatic.name } else { "given" },
                cores,
            },
            engine: Settings {
                batch_size,
                batch_delay,
                decision_gap,
                pool_size,
                client_window,
                ..Settings::default()
            },
            in_flight: None,
        })
    }

    fn space(&self, topology: &Topology) -> Space {
        let parties = usize::from(self.cluster.parties);
        let config = self.party.as_ref().map(|party| party.network().config());
        let (largest, forward) = (Limits::default().batch_size, Timeouts::default().forward);
        Space {
            maps: candidate::maps(topology, parties),
            cpus_each: (!self.keep_shape)
                .then(|| (topology.allowed().len() / parties).max(1) as u16),
            signed: self.cluster.keys.is_some(),
            largest_batch: config.map_or(largest, |it| it.limits.batch_size.min(largest)),
            // Well short of what other parties take for censorship.
            longest_pause: config.map_or(forward, |it| it.timeouts.forward.min(forward)) / 5,
        }
    }

    fn notes(&self) -> Vec<String> {
        let Some(party) = &self.party else { return Vec::new() };
        let (here, all) =
            (usize::from(self.cluster.parties), party.network().config().parties.len());
        let device = |dir: &std::path::Path| {
            rustix::fs::stat(arma_tuning::nearest_existing(dir).ok()?).ok().map(|it| it.st_dev)
        };
        let notes = [
            (here < all).then(|| {
                format!(
                    "The runs had the {here} of {all} parties that this host has, so they left out \
                     the cost of links to the others."
                )
            }),
            (device(&self.cluster.parent()) != device(&party.data_dir())).then(|| {
                "The runs were not on the party's disk. Pass --dir with a folder there.".to_owned()
            }),
            (!arma_engine::monitor::snapshots(party).is_empty())
                .then(|| "The party is running, so it and the runs slow each other.".to_owned()),
        ];
        notes.into_iter().flatten().collect()
    }
}

fn place_on_host(party: &PartyFolder) -> (usize, usize) {
    Workload::new(party.network().config(), party.party(), &party.roles()).place_on_host()
}

/// Ends within the budget, or after two runs. It fails at once if any run loses or repeats a
/// transaction.
pub fn tune(
    plan: &TunePlan,
    interrupt: &AtomicBool,
    on_progress: &mut dyn FnMut(Progress<'_>),
) -> Result<Tuning, Error> {
    let started = Instant::now();
    Specimen::new(1, plan.cluster.keys, plan.cluster.window)?.check_size(plan.tx_size)?;
    let topology = Topology::of_this_host().map_err(Error::cannot("read the CPU topology"))?;
    let (space, mut notes) = (plan.space(&topology), plan.notes());
    notes.iter().for_each(|note| on_progress(Progress::Line(note)));
    let start = plan.start(&space.maps[0])?;
    let interval = (plan.budget / BUDGET_IN_INTERVALS).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
    let (count, usual_run, caveats) = Default::default();
    let mut runs =
        Runs { plan, started, interval, count, usual_run, caveats, interrupt, on_progress };
    let limit_ms = plan.p99_limit.map(|limit| limit.as_secs_f64() * 1e3);
    let trials = Search::rank(&mut runs, &space, start, limit_ms)?;
    let winner = trials.first().expect("the first run is made whatever the budget");
    if winner.tps.max == 0.0 {
        return Err(Error::Cluster(format!("no run gave figures: {}", winner.runs[0].remark)));
    }
    let host = Host::with_data_in(Some(&plan.cluster.parent()));
    notes.extend(runs.caveats.into_iter().chain(host.caveats()));
    Ok(Tuning {
        version: 1,
        cores: winner.candidate.map.cores[plan.rank()].clone(),
        trials,
        parties: plan.cluster.parties,
        signed: space.signed,
        tx_size: plan.tx_size,
        seconds: started.elapsed().as_secs_f64(),
        interval_s: interval.as_secs_f64(),
        notes,
        host,
    })
}

struct Runs<'a> {
    plan: &'a TunePlan,
    started: Instant,
    interval: Duration,
    count: usize,
    /// How long the last run took that gave figures.
    usual_run: Duration,
    caveats: BTreeSet<String>,
    interrupt: &'a AtomicBool,
    on_progress: &'a mut dyn FnMut(Progress<'_>),
}

impl Runs<'_> {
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
