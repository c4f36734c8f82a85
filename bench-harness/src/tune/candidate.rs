//! One setting of a cluster, and those that lie next to it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use arma_roles::Settings;
use arma_tuning::{CpuInfo, CpuList, Topology};
use arma_wire::NetworkConfig;
use arma_wire::units::Size;
use serde::Serialize;

/// Keys of one table of `party.toml`, with their values.
pub type Entries = Vec<(String, String)>;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Candidate {
    pub shards: u16,
    pub routers: u16,
    pub(crate) map: Map,
    #[serde(serialize_with = "only_tuned")]
    pub(super) engine: Settings,
    /// How many transactions the load keeps under way. Set only to meet a limit on latency.
    pub in_flight: Option<u64>,
}

/// A core map for each party on the host.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Map {
    pub(crate) name: &'static str,
    /// Each party's `[cores]`.
    #[serde(serialize_with = "as_tables")]
    pub(crate) cores: Vec<Entries>,
}

fn as_tables<S: serde::Serializer>(tables: &[Entries], to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(tables.iter().map(|table| BTreeMap::from_iter(table.iter().cloned())))
}

fn tuned(engine: &Settings) -> Entries {
    let time = |time: Duration| format!("{}ms", time.as_secs_f64() * 1e3);
    let entries = [
        ("batch_size", engine.batch_size.to_string()),
        ("batch_delay", time(engine.batch_delay)),
        ("decision_gap", time(engine.decision_gap)),
        ("pool_size", engine.pool_size.to_string()),
        ("client_window", engine.client_window.to_string()),
    ];
    entries.map(|(key, value)| (key.to_owned(), value)).into()
}

fn only_tuned<S: serde::Serializer>(engine: &Settings, to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(tuned(engine))
}

impl Candidate {
    /// The keys of `[engine]` that the search may change.
    pub fn engine(&self) -> Entries {
        tuned(&self.engine)
    }
}

/// With only the batch settings that are not the defaults.
impl fmt::Display for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "map={} shards={} routers={}", self.map.name, self.shards, self.routers)?;
        let defaults = tuned(&Settings::default());
        let mut changed = self.engine().into_iter().filter(|entry| !defaults.contains(entry));
        changed.try_for_each(|(key, value)| write!(f, " {key}={value}"))?;
        self.in_flight.iter().try_for_each(|count| write!(f, " in_flight={count}"))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Knob {
    InFlight,
    Map,
    Shards,
    Routers,
    DecisionGap,
    BatchDelay,
    BatchSize,
}

impl Knob {
    /// Those that usually matter most come first, as the budget may not reach the last.
    pub(super) const ALL: [Self; 7] = [
        Self::InFlight,
        Self::Map,
        Self::Shards,
        Self::Routers,
        Self::DecisionGap,
        Self::BatchDelay,
        Self::BatchSize,
    ];
}

/// What the search may try.
pub(super) struct Space {
    /// The first is the automatic one.
    pub(super) maps: Vec<Map>,
    /// The CPUs that each party has to itself, or 1. Unset, shards and routers stay as they are.
    pub(super) cpus_each: Option<u16>,
    pub(super) signed: bool,
    pub(super) largest_batch: Size,
    pub(super) longest_pause: Duration,
}

impl Space {
    /// The defaults, in the shape that usually suits such a host.
    pub(super) fn usual(&self, start: &Candidate) -> Candidate {
        let defaults = Settings::default();
        let engine = Settings {
            pool_size: start.engine.pool_size.max(defaults.pool_size),
            client_window: start.engine.client_window.max(defaults.client_window),
            ..defaults
        };
        let (shards, routers) = match self.cpus_each {
            None => (start.shards, start.routers),
            Some(cpus) if self.signed => (cpus / 8, cpus / 2),
            Some(cpus) => (cpus / 4, cpus / 8),
        };
        Candidate {
            shards: shards.clamp(1, NetworkConfig::MAX_SHARDS),
            routers: routers.clamp(1, NetworkConfig::MAX_REPLICAS as u16),
            map: self.maps[0].clone(),
            engine,
            in_flight: None,
        }
    }

    /// `from` with one knob turned a step, each way that it can go.
    pub(super) fn neighbours(&self, from: &Candidate, knob: Knob) -> Vec<Candidate> {
        let steps = |value: u64, (least, most): (u64, u64), set: fn(&mut Candidate, u64)| {
            let turned = [value.saturating_mul(2), value / 2].map(|next| {
                let mut candidate = from.clone();
                set(&mut candidate, next.clamp(least.min(most), most));
                candidate
            });
            Vec::from(turned)
        };
        let pauses_ms = (1, self.longest_pause.as_millis() as u64);
        let engine = &from.engine;
        let mut all = match (knob, self.cpus_each.map(u64::from)) {
            (Knob::Map, _) => {
                self.maps.iter().map(|map| Candidate { map: map.clone(), ..from.clone() }).collect()
            }
            (Knob::InFlight, _) => (from.in_flight.iter())
                .flat_map(|count| [count + count.div_ceil(2), (count * 2 / 3).max(1)])
                .map(|count| Candidate { in_flight: Some(count), ..from.clone() })
                .collect(),
            (Knob::Shards | Knob::Routers, None) => Vec::new(),
            (Knob::Shards, Some(cpus)) => {
                let most = (cpus + 1).min(NetworkConfig::MAX_SHARDS.into());
                steps(from.shards.into(), (1, most), |it, count| it.shards = count as u16)
            }
            (Knob::Routers, Some(cpus)) => {
                let most = cpus.min(NetworkConfig::MAX_REPLICAS as u64);
                steps(from.routers.into(), (1, most), |it, count| it.routers = count as u16)
            }
            (Knob::DecisionGap, _) => {
                steps(engine.decision_gap.as_millis() as u64, pauses_ms, |it, ms| {
                    it.engine.decision_gap = Duration::from_millis(ms);
                })
            }
            (Knob::BatchDelay, _) => {
                steps(engine.batch_delay.as_millis() as u64, pauses_ms, |it, ms| {
                    it.engine.batch_delay = Duration::from_millis(ms);
                })
            }
            (Knob::BatchSize, _) => {
                let sizes = (Size::kib(64).0, self.largest_batch.0);
                steps(engine.batch_size.0, sizes, |it, bytes| it.engine.batch_size = Size(bytes))
            }
        };
        all.retain(|candidate| candidate != from);
        all
    }
}

/// The maps worth trying for parties that share a host. No two are written the same.
pub(super) fn maps(topology: &Topology, parties: usize) -> Vec<Map> {
    type Rule<'a> = &'a dyn Fn(&[CpuInfo]) -> Entries;
    let list = |cpus: &[CpuInfo]| {
        CpuList::from_iter(BTreeSet::from_iter(cpus.iter().map(|info| info.cpu))).to_string()
    };
    let confined = |share: &[CpuInfo], keep: &dyn Fn(usize, &CpuInfo) -> bool| -> Entries {
        let kept = share.iter().enumerate().filter(|(at, info)| keep(*at, info));
        let kept = Vec::from_iter(kept.map(|(_, info)| *info));
        let differs = !kept.is_empty() && kept.len() < share.len();
        Vec::from_iter(differs.then(|| ("cpus".to_owned(), list(&kept))))
    };
    let everywhere = |_: &[CpuInfo]| {
        Vec::from_iter((parties > 1).then(|| ("cpus".to_owned(), topology.allowed().to_string())))
    };
    // Each router shares a CPU with a shard, which saves a wake-up and leaves more for the shards.
    let paired = |share: &[CpuInfo]| match share {
        [rest @ .., last] if !rest.is_empty() => {
            let (rest, last) = (list(rest), last.cpu.to_string());
            [("routers", &rest), ("shards", &rest), ("consensus", &last), ("assemblers", &last)]
                .map(|(key, cpus)| (key.to_owned(), cpus.clone()))
                .into()
        }
        _ => Entries::new(),
    };
    let rules: [(&str, Rule); 6] = [
        ("automatic", &|_| Entries::new()),
        ("whole-host", &everywhere),
        ("paired", &paired),
        ("no-smt", &|share| confined(share, &|at, it| at == 0 || share[at - 1].core != it.core)),
        ("one-l3", &|share| confined(share, &|_, it| it.l3_group == share[0].l3_group)),
        ("half", &|share| confined(share, &|at, _| at < share.len() / 2)),
    ];
    let shares = Vec::from_iter(topology.split(parties).iter().map(|share| {
        let mut cpus = Vec::from_iter(share.iter().filter_map(|cpu| topology.info(*cpu).copied()));
        cpus.sort_by_key(|info| (info.socket, info.numa_node, info.l3_group, info.core));
        cpus
    }));
    let mut maps: Vec<Map> = Vec::new();
    for (name, rule) in rules {
        let cores = Vec::from_iter(shares.iter().map(|share| rule(share)));
        if maps.iter().all(|map| map.cores != cores) {
            maps.push(Map { name, cores });
        }
    }
    maps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_maps_to_try_follow_from_the_host_and_who_shares_it() {
        let hidden = tempfile::tempdir().unwrap();
        let host = |cpus: &str| Topology::read(hidden.path(), &cpus.parse().unwrap()).unwrap();
        let names = |maps: &[Map]| Vec::from_iter(maps.iter().map(|map| map.name));
        assert_eq!(names(&maps(&host("0-1"), 4)), ["automatic", "whole-host"]);
        let two = maps(&host("0-7"), 2);
        assert_eq!(names(&two), ["automatic", "whole-host", "paired", "half"]);
        assert_eq!(two[3].cores[1], [("cpus".to_owned(), "4-5".to_owned())]);
    }
}
