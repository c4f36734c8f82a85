//! What a run found. Its JSON form is what `arma bench --json` prints.

use std::collections::BTreeMap;

use arma_engine::monitor::StageDelay;
use arma_engine::monitor::{Activity, Limit};
use arma_roles::node::Stage;
use arma_wire::PartyId;
use serde::Serialize;

use crate::{GeneratorUse, Host};

/// Figures about processes are unset for a network that the run did not start.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// The version of this format.
    pub(crate) version: u32,
    /// Nothing is wrong in the audit, and the cluster recovered from every fault.
    pub passed: bool,
    /// Transactions read in verified blocks within the measured interval, each second.
    pub tps: f64,
    pub seconds: f64,
    /// When the interval began, as Unix time on this host.
    pub(crate) began_at_s: f64,
    /// From when a transaction was due until it was read, for those due within the interval.
    pub latency_ms: Latency,
    /// The same latencies, by the second in which they ended, as an HdrHistogram interval log.
    #[serde(skip)]
    pub(crate) latency_log: String,
    /// The count in each whole second of the interval.
    pub per_second: Vec<u64>,
    /// The median latency of what ended in each of those seconds.
    pub p50_ms_per_second: Vec<Option<f64>>,
    /// The memory of all parties at the end of each, for a throwaway cluster.
    pub(crate) rss_mib_per_second: Vec<u64>,
    /// Set with `--clients`. Counts and latencies then go by the clients' receipts.
    pub clients: Option<CrowdReport>,
    /// The longest that a shard ordered nothing while it had a transaction to order.
    pub longest_pause_ms: f64,
    pub schedule: Option<Schedule>,
    #[serde(flatten)]
    pub audit: Audit,
    pub term_changes: u64,
    pub server_cpu_us_per_tx: Option<f64>,
    pub generator_cpu_us_per_tx: Option<f64>,
    pub generator: Option<GeneratorUse>,
    pub disk_bytes_per_tx: Option<f64>,
    pub peak_rss_mib: Option<f64>,
    /// What each party's cores and nodes did in the interval, as `arma top` shows it.
    pub(crate) activity: Vec<Activity>,
    /// Where a transaction's time went within the parties.
    pub trace: Vec<Traced>,
    pub faults: Vec<FaultReport>,
    pub longest_pause_ms_by_fault: BTreeMap<&'static str, f64>,
    /// What a reader of the figures should know.
    pub notes: Vec<String>,
    pub settings: Settings,
    pub host: Host,
}

impl Report {
    pub(crate) const VERSION: u32 = 1;

    /// In words, for the party that shows one most plainly. Empty if no counters were read.
    pub(crate) fn bottleneck(&self) -> String {
        let is_vague = |limit| matches!(limit, Limit::None | Limit::OtherParties);
        let party = self.activity.iter().min_by_key(|party| is_vague(party.bottleneck.limit));
        party.map_or_else(String::new, |it| format!("party {}: {}", it.party, it.bottleneck.words))
    }

    pub(crate) fn to_json(&self) -> serde_json::Value {
        serde_json::to_value(self).expect("every map in a report has strings for keys")
    }
}

/// One stage, as the mean of the parties' figures.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Traced {
    pub stage: Stage,
    pub p50_ms: f64,
    pub p99_ms: f64,
}

impl Traced {
    pub(crate) fn of(activity: &[Activity]) -> Vec<Self> {
        let mut stages = Vec::from_iter(activity.iter().flat_map(|party| &party.stages));
        stages.sort_by_key(|it| it.stage);
        let traced = |all: &[&StageDelay]| {
            let mean = |figure: fn(&&StageDelay) -> f64| {
                all.iter().map(figure).sum::<f64>() / all.len() as f64
            };
            Self { stage: all[0].stage, p50_ms: mean(|it| it.p50_ms), p99_ms: mean(|it| it.p99_ms) }
        };
        stages.chunk_by(|a, b| a.stage == b.stage).map(traced).collect()
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Latency {
    pub p50: f64,
    pub(crate) p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct CrowdReport {
    pub count: u16,
    pub sessions: bool,
    /// All connect at once, before the warm-up. This is how long the last took.
    pub connected_ms: f64,
    pub receipts: u64,
    /// Those whose position is not the ledger's.
    pub wrong_receipts: u64,
    /// The receipts of the clients that got the fewest and the most, which shows how fair it was.
    pub fewest_receipts: u64,
    pub most_receipts: u64,
}

/// How well an open loop was kept.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Schedule {
    /// Whether it was on time, or nearly, when the interval ended.
    pub kept: bool,
    /// The longest that a transaction was handed to the client after it was due.
    pub longest_lag_ms: f64,
    /// Transactions that were due when the interval ended, and were never sent.
    pub(crate) unsent: u64,
    /// Those of a surge that had not been sent by its end.
    pub(crate) dropped: u64,
}

impl Schedule {
    /// For two parts of one load.
    pub(crate) fn with(self, other: Self) -> Self {
        Self {
            kept: self.kept && other.kept,
            longest_lag_ms: self.longest_lag_ms.max(other.longest_lag_ms),
            unsent: self.unsent + other.unsent,
            dropped: self.dropped + other.dropped,
        }
    }
}

/// Counts over the whole run, warm-up included.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Audit {
    pub accepted: u64,
    pub ordered: u64,
    /// Accepted, and missing from some ledger.
    pub lost: u64,
    pub duplicated: u64,
    /// Did not come right after their session's last. Plain transactions have no order to keep.
    pub out_of_order: u64,
    /// Marked as this run's, with other bytes than were sent.
    pub(crate) altered: u64,
    /// Not this run's. That is a fault only in a throwaway cluster.
    pub(crate) foreign: u64,
    pub audited_parties: Vec<PartyId>,
    /// Empty if all is well.
    pub problems: Vec<String>,
}

impl Audit {
    /// The one problem that is of the measurement, and says nothing against the ledgers.
    pub(crate) const NOTHING_READ: &str = "no transaction was read within the measured interval";
}

#[derive(Clone, Debug, Serialize)]
pub struct FaultReport {
    /// `kill`, `restart`, `freeze`, `kill-all`, `start` or `resume`.
    pub kind: &'static str,
    /// Unset for all of them.
    pub party: Option<PartyId>,
    /// Set if only this node of the party was hit.
    pub node: Option<String>,
    /// From the start of the measured interval.
    pub at_s: f64,
    pub pause_ms: f64,
    /// From starting the processes again until they were ready.
    pub ready_ms: Option<f64>,
    /// From starting or resuming them until they had the newest block and a vote.
    pub caught_up_ms: Option<f64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Settings {
    pub parties: usize,
    pub shards: u16,
    pub routers: usize,
    pub assemblers: usize,
    /// The mean, where payloads were given.
    pub tx_size: usize,
    /// `"max"`, or a number.
    pub rate: serde_json::Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) clients: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub surge: Option<String>,
    pub(crate) warmup_s: f64,
    /// Nodes have no setting that turns this or the next off.
    pub syncs: bool,
    pub node_tls: bool,
    pub client_tls: bool,
    pub signed: bool,
    pub keys: usize,
    pub window: u32,
    pub throwaway: bool,
    pub split: bool,
    pub down: Vec<PartyId>,
    pub set: Vec<String>,
    pub(crate) seed: u64,
    /// For each party, the CPU of each node.
    pub cores: Vec<BTreeMap<String, usize>>,
    pub(crate) debug_build: bool,
}
