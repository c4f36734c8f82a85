//! Searches core maps, shapes and batch settings with short runs of throwaway clusters.
//!
//! Of a real party it reads only the config files. Every run has new keys, ports and folders.

mod candidate;
mod runs;
mod search;

use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use arma_party::folder::PartyFolder;
use arma_roles::Settings;
use arma_tuning::{Topology, Workload};
use arma_wire::{Limits, Timeouts};
use serde::Serialize;

pub use self::candidate::{Candidate, Entries};
use self::candidate::{Map, Space};
use self::runs::Runs;
use self::search::Search;
pub use self::search::{Run, Trial};
use crate::sample_network::SampleNetwork;
use crate::{Error, Host, Progress, Setting, Throwaway};

/// With its start, warm-up, drain and audit a run takes over twice its measured time.
const BUDGET_IN_INTERVALS: u32 = 72;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_INTERVAL: Duration = Duration::from_secs(10);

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
    pub(crate) version: u32,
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
    pub(crate) host: Host,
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
    SampleNetwork::new(1, plan.cluster.keys, plan.cluster.window)?.check_size(plan.tx_size)?;
    let topology = Topology::of_this_host().map_err(Error::cannot("read the CPU topology"))?;
    let (space, mut notes) = (plan.space(&topology), plan.notes());
    notes.iter().for_each(|note| on_progress(Progress::Line(note)));
    let start = plan.start(&space.maps[0])?;
    let interval = (plan.budget / BUDGET_IN_INTERVALS).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
    let mut runs = Runs::new(plan, started, interval, interrupt, on_progress);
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
