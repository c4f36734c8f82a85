//! What each role costs, read from the nodes' own counters in a saturated run.

use arma_engine::monitor::{Activity, Kind, NodeUse};
use serde::Serialize;

use crate::Report;

/// A core is planned to be this busy, which leaves room for bursts and for catching up.
pub const PLANNED_LOAD: f64 = 0.7;

/// CPU time in one party, the kernel's included, for each transaction that is ordered.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Costs {
    pub router_ns: f64,
    pub primary_ns: f64,
    pub secondary_ns: f64,
    /// With one reader, and with none.
    pub assembler_ns: f64,
    pub(crate) unread_assembler_ns: f64,
    /// For each decision, of which there were so many.
    pub decision_ns: f64,
    pub decisions_per_s: f64,
    /// The benchmark's own client, and the busiest of its threads.
    pub(crate) load_ns: f64,
    pub(crate) load_thread_ns: f64,
    pub(crate) disk_bytes: f64,
    /// The cluster in which all this was measured.
    pub(crate) parties: usize,
    pub(crate) shards: u16,
}

impl Costs {
    /// `None` unless every party's counters were read.
    pub(super) fn of(report: &Report) -> Option<Self> {
        let (activity, parties) = (&report.activity, report.settings.parties);
        if activity.len() != parties {
            return None;
        }
        let cores = || activity.iter().flat_map(|party| &party.cores);
        // The kernel's workers for the disk are threads of the process too. All roles bear them.
        let in_executors: f64 = cores().map(|core| core.busy).sum();
        let (each, per_tx) = (parties as f64, report.server_cpu_us_per_tx? * 1e3 / in_executors);
        let busy_in = |party: &Activity, counts: &dyn Fn(&NodeUse) -> bool| -> f64 {
            party.nodes().filter(|node| counts(node)).map(|node| node.busy).sum()
        };
        let busy =
            |kind| -> f64 { activity.iter().map(|it| busy_in(it, &|n| n.kind == kind)).sum() };
        let leading = |party: &Activity| busy_in(party, &|node| node.primary == Some(party.party));
        let primaries: f64 = activity.iter().map(leading).sum();
        let assemblers =
            activity.iter().map(|it| busy_in(it, &|node| node.kind == Kind::Assembler));
        let read = assemblers.fold(0.0, f64::max);

        let verifiers: f64 =
            cores().filter(|core| core.nodes.is_empty()).map(|core| core.busy).sum();
        let consenters =
            activity.iter().flat_map(Activity::nodes).filter(|n| n.kind == Kind::Consenter);
        let decisions_per_s = consenters.map(|node| node.blocks_per_s).sum::<f64>() / each;
        let threads = report.generator.as_ref()?.threads.values();
        let others = (each - 1.0).max(1.0);
        Some(Self {
            router_ns: busy(Kind::Router) / each * per_tx,
            primary_ns: primaries * per_tx,
            secondary_ns: (busy(Kind::Batcher) - primaries).max(0.0) / others * per_tx,
            assembler_ns: read * per_tx,
            unread_assembler_ns: (busy(Kind::Assembler) - read).max(0.0) / others * per_tx,
            decision_ns: (busy(Kind::Consenter) + verifiers) / each * per_tx * report.tps
                / decisions_per_s.max(1e-3),
            decisions_per_s,
            load_ns: report.generator_cpu_us_per_tx? * 1e3,
            load_thread_ns: threads.map(|thread| thread.busy).fold(0.0, f64::max) * 1e9
                / report.tps,
            // Some file systems keep no count.
            disk_bytes: (report.disk_bytes_per_tx? / each).max(report.settings.tx_size as f64),
            parties,
            shards: report.settings.shards,
        })
    }

    /// For a network of another size. A primary writes one copy and sends one to each other party,
    /// and a consenter hears from every party. The other roles do the same work in any network.
    pub(super) fn scaled_to(self, parties: usize) -> Self {
        let ratio = parties as f64 / self.parties as f64;
        Self {
            primary_ns: self.primary_ns * ratio,
            decision_ns: self.decision_ns * ratio,
            load_ns: self.load_ns * (parties + 1) as f64 / (self.parties + 1) as f64,
            parties,
            ..self
        }
    }
}

/// The part of the CPUs that a host at its limit gives to work. Interrupts, the file system and
/// uneven load take the rest. A run that left most of the host idle says nothing about it.
pub(super) fn usable_part(report: &Report) -> f64 {
    let each_us = report.server_cpu_us_per_tx.into_iter().chain(report.generator_cpu_us_per_tx);
    let used = each_us.sum::<f64>() * report.tps / 1e6 / report.host.cpus as f64;
    if used > PLANNED_LOAD { used.min(1.0) } else { 1.0 }
}
