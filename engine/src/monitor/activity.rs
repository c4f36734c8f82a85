//! What a party did between two snapshots of each of its processes.

use std::collections::BTreeMap;

use arma_roles::node::Stage;
use arma_tuning::Cpu;
use arma_wire::PartyId;
use serde::Serialize;

use super::Bottleneck;
use super::delays::{Gained, StageDelay};
use super::gauges::Figures;
use super::snapshot::{CoreSnapshot, Kind, NodeSnapshot, Snapshot};
use super::usage::{CoreUse, NodeUse};

/// Parts are of the time that passed, from 0 to 1.
#[derive(Clone, Debug, Serialize)]
pub struct Activity {
    pub party: PartyId,
    /// Why the party is not ready.
    pub hindrances: Vec<String>,
    /// What needs attention before it becomes a hindrance.
    pub warnings: Vec<String>,
    pub cores: Vec<CoreUse>,
    /// Where transactions spent their time, over all of its nodes.
    pub stages: Vec<StageDelay>,
    pub bottleneck: Bottleneck,
}

impl Activity {
    /// `None` if no process is in both.
    pub fn between(before: &[Snapshot], after: &[Snapshot]) -> Option<Self> {
        let pairs = Vec::from_iter(after.iter().filter_map(|after| {
            let is_earlier =
                |it: &&Snapshot| it.life == after.life && it.uptime_ns < after.uptime_ns;
            Some(Interval { before: before.iter().find(is_earlier)?, after })
        }));
        let Snapshot { party, signed, .. } = *pairs.first()?.after;
        let mut by_cpu = BTreeMap::<Cpu, CoreUse>::new();
        for core in pairs.iter().flat_map(Interval::cores) {
            match by_cpu.get_mut(&core.cpu) {
                Some(known) => known.join(core),
                None => drop(by_cpu.insert(core.cpu, core)),
            }
        }
        let cores = Vec::from_iter(by_cpu.into_values());
        let hindrances = Vec::from_iter(after.iter().flat_map(Snapshot::hindrances));
        let bottleneck = Bottleneck::find(&cores, &hindrances, signed);
        let warnings = Vec::from_iter(after.iter().flat_map(Snapshot::warnings));
        let mut stages = BTreeMap::<Stage, Gained>::new();
        for (before, after) in
            pairs.iter().flat_map(|it| it.before.nodes.iter().zip(&it.after.nodes))
        {
            for (stage, tallied) in &after.delays {
                stages.entry(*stage).or_default().add(before.delays.get(stage), tallied);
            }
        }
        let stages = stages.iter().filter_map(|(stage, gained)| gained.summary(*stage)).collect();
        Some(Self { party, hindrances, warnings, cores, stages, bottleneck })
    }

    pub fn nodes(&self) -> impl Iterator<Item = &NodeUse> {
        self.cores.iter().flat_map(|core| &core.nodes)
    }
}

impl CoreUse {
    /// The part in which it had work, whether or not it had the CPU.
    pub fn load(&self) -> f64 {
        self.busy + self.queued
    }

    /// Adds another process's executor on the same CPU. Waiting for each other is no extra load.
    fn join(&mut self, other: Self) {
        let load = self.load().max(other.load());
        self.busy = (self.busy + other.busy).min(1.0);
        self.queued = (load - self.busy).max(0.0);
        self.verifies |= other.verifies;
        self.sent_bytes_per_s += other.sent_bytes_per_s;
        self.received_bytes_per_s += other.received_bytes_per_s;
        self.nodes.extend(other.nodes);
    }
}

/// Of one run of one process, which has the same cores and nodes throughout.
struct Interval<'a> {
    before: &'a Snapshot,
    after: &'a Snapshot,
}

impl Interval<'_> {
    fn per_s(&self, before: u64, after: u64) -> f64 {
        after.saturating_sub(before) as f64 * 1e9
            / (self.after.uptime_ns - self.before.uptime_ns) as f64
    }

    fn part(&self, before_ns: u64, after_ns: u64) -> f64 {
        (self.per_s(before_ns, after_ns) / 1e9).min(1.0)
    }

    fn cores(&self) -> impl Iterator<Item = CoreUse> {
        self.before
            .cores
            .iter()
            .zip(&self.after.cores)
            .map(|(before, after)| self.core(before, after))
    }

    fn core(&self, before: &CoreSnapshot, after: &CoreSnapshot) -> CoreUse {
        let busy = self.part(before.running_ns, after.running_ns);
        let pairs = self.before.nodes.iter().zip(&self.after.nodes);
        let here = pairs.filter(|(_, node)| node.cpu == after.cpu);
        let mut nodes = Vec::from_iter(here.map(|(before, after)| self.node(before, after)));
        let in_tasks: f64 = nodes.iter().map(|node| node.busy).sum();
        nodes.iter_mut().for_each(|node| node.busy *= busy / in_tasks.max(1e-9));
        let count = |core: &CoreSnapshot, name| core.counts.get(name).copied().unwrap_or(0);
        let rate = |name| self.per_s(count(before, name), count(after, name));
        CoreUse {
            cpu: after.cpu,
            busy,
            queued: self.part(before.queued_ns, after.queued_ns).min(1.0 - busy),
            verifies: after.verifies,
            sent_bytes_per_s: rate("bytes_sent"),
            received_bytes_per_s: rate("bytes_received"),
            nodes,
        }
    }

    fn node(&self, before: &NodeSnapshot, after: &NodeSnapshot) -> NodeUse {
        let new = &after.figures;
        // A ledger's totals do not start at 0.
        let old = if before.has_started() { &before.figures } else { new };
        let part = |figure: fn(&Figures) -> u64| self.part(figure(old), figure(new));
        let mut writes = Gained::default();
        after
            .delays
            .get(&Stage::Write)
            .into_iter()
            .for_each(|all| writes.add(before.delays.get(&Stage::Write), all));
        let is_batcher = after.kind == Kind::Batcher;
        NodeUse {
            role: after.role.clone(),
            kind: after.kind,
            busy: part(|it| it.busy_ns),
            tps: self.per_s(old.transactions, new.transactions),
            blocks_per_s: self.per_s(old.block, new.block),
            waiting_bytes: new.waiting_bytes,
            waiting_messages: new.waiting_messages,
            pooled: new.pooled,
            pushback: part(|it| it.pushback_ns),
            sync_ms: writes.summary(Stage::Write).map(|it| it.mean_ms),
            disk_busy: part(|it| it.disk_busy_ns),
            block: new.block,
            term: is_batcher.then_some(new.term),
            primary: is_batcher.then_some(PartyId(new.primary as u16)),
        }
    }
}
