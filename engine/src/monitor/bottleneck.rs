//! What holds a party back, judged from its own cores.
//!
//! The first that applies counts: a node that is not ready; a core that always has work; a disk
//! that is always writing while work is pushed back; push-back with neither, whose cause must lie
//! outside the party.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{CoreUse, Kind, NodeUse};

/// A core or a disk with work for this part of the time has queues that grow.
const FULL: f64 = 0.8;
/// Push-back for less of the time is only a burst.
const PUSHED_BACK: f64 = 0.2;
/// A core that waits this much for its CPU is worth a remark.
const CROWDED: f64 = 0.2;

#[derive(Clone, Debug, Serialize)]
pub struct Bottleneck {
    pub limit: Limit,
    /// A few sentences, with the remedy.
    pub words: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Limit {
    None,
    NotReady,
    Routers,
    Shards,
    Consensus,
    Assemblers,
    Disk,
    OtherParties,
}

fn percent(part: f64) -> String {
    format!("{:.0}%", 100.0 * part)
}

fn greatest<T>(items: impl IntoIterator<Item = T>, by: impl Fn(&T) -> f64) -> Option<T> {
    items.into_iter().max_by(|a, b| by(a).total_cmp(&by(b)))
}

impl Bottleneck {
    pub(super) fn find(cores: &[CoreUse], hindrances: &[String], signed: bool) -> Self {
        let new = |limit, words| Self { limit, words };
        if let Some(hindrance) = hindrances.first() {
            return new(Limit::NotReady, format!("The party is not ready: {hindrance}."));
        }
        let nodes = || cores.iter().flat_map(|core| &core.nodes);
        let pushing = greatest(nodes(), |it| it.pushback).filter(|it| it.pushback >= PUSHED_BACK);
        // With no backlog, consensus fills any time it gets with decisions, and yields it to load.
        let counts = |core: &&CoreUse| pushing.is_some() || heaviest(core).0 != Kind::Consenter;
        let fullest = greatest(cores.iter().filter(counts), |core| core.load());
        if let Some(core) = fullest.filter(|core| core.load() >= FULL) {
            return Self::of_core(core, signed);
        }
        let Some(NodeUse { role, pushback, .. }) = pushing else {
            let busiest = greatest(cores, |core| core.load()).map_or(String::new(), |core| {
                format!(" The busiest is CPU {}, at {}.", core.cpu, percent(core.load()))
            });
            return new(
                Limit::None,
                format!("None here: the party takes what it is sent.{busiest}"),
            );
        };
        match greatest(nodes(), |node| node.disk_busy).filter(|node| node.disk_busy >= FULL) {
            Some(NodeUse { role, disk_busy, .. }) => new(
                Limit::Disk,
                format!(
                    "The disk: {role} waits for it {} of the time. Use a faster one, or deal the \
                     shards over several with [disks].",
                    percent(*disk_busy)
                ),
            ),
            None => new(
                Limit::OtherParties,
                format!(
                    "Other parties or the network: {role} has no room {} of the time, though the \
                     cores and disks here are not full. Look at the primaries' parties.",
                    percent(*pushback)
                ),
            ),
        }
    }

    fn of_core(core: &CoreUse, signed: bool) -> Self {
        let (kind, busy) = heaviest(core);
        let (limit, who, remedy) = match kind {
            Kind::Router if signed => (
                Limit::Routers,
                "The routers, verifying signatures",
                "Add routers, each on a core of its own.",
            ),
            Kind::Router => {
                (Limit::Routers, "The routers", "Add routers, each on a core of its own.")
            }
            Kind::Batcher => (Limit::Shards, "The shards", "Give each a core, or use more shards."),
            Kind::Consenter => {
                (Limit::Consensus, "Consensus", "Give it more cores, or raise engine.decision_gap.")
            }
            Kind::Assembler => {
                (Limit::Assemblers, "The assemblers", "Spread the readers over more assemblers.")
            }
        };
        let (share, cpu) = (percent(busy / core.busy.max(1e-9)), core.cpu);
        let mut words = format!("{who}: {share} of the work on CPU {cpu}, which is full. {remedy}");
        if core.queued >= CROWDED {
            words +=
                &format!(" Other processes hold that CPU {} of the time.", percent(core.queued));
        }
        Self { limit, words }
    }
}

/// The kind of role that takes most of a core, and its part. A core with no node only verifies.
fn heaviest(core: &CoreUse) -> (Kind, f64) {
    let mut by_kind = BTreeMap::new();
    core.nodes.iter().for_each(|node| *by_kind.entry(node.kind).or_insert(0.0) += node.busy);
    greatest(by_kind, |(_, busy)| *busy).unwrap_or((Kind::Consenter, core.busy))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::monitor::snapshot::tests::{MS, sample};
    use crate::monitor::{Activity, Snapshot};

    /// One second in which the router, the batcher and the consenter each ran for so many ms.
    fn second(running_ms: [u64; 3], change: impl FnOnce(&mut Snapshot)) -> Activity {
        let mut after = Snapshot { uptime_ns: 2000 * MS, signed: true, ..sample() };
        for (node, ms) in after.nodes.iter_mut().zip(running_ms) {
            node.figures.busy_ns = ms * MS;
            after.cores[node.cpu.0].running_ns += ms * MS;
        }
        change(&mut after);
        Activity::between(&[sample()], &[after]).unwrap()
    }

    #[test]
    fn each_kind_of_limit_is_told_from_the_others() {
        let limit = |ms, change: fn(&mut Snapshot)| second(ms, change).bottleneck.limit;
        fn push_back(after: &mut Snapshot) {
            after.nodes[1].figures.pushback_ns = 700 * MS;
        }
        assert_eq!(limit([300, 300, 100], |_| ()), Limit::None);
        assert_eq!(limit([950, 300, 100], |_| ()), Limit::Routers);
        assert_eq!(limit([300, 800, 150], |_| ()), Limit::Shards);
        assert_eq!(limit([10, 50, 900], |_| ()), Limit::None);
        assert_eq!(limit([10, 50, 900], push_back), Limit::Consensus);
        assert_eq!(limit([300, 300, 100], push_back), Limit::OtherParties);
        let slow_disk = |after: &mut Snapshot| {
            push_back(after);
            after.nodes[1].figures.disk_busy_ns = 990 * MS;
        };
        assert_eq!(limit([300, 300, 100], slow_disk), Limit::Disk);
        assert_eq!(
            limit([950, 0, 0], |after| after.nodes[1].figures.is_ready = 0),
            Limit::NotReady
        );
    }

    #[test]
    fn time_spent_waiting_for_a_shared_cpu_fills_the_core_but_is_no_nodes_work() {
        let activity = second([450, 100, 100], |after| {
            after.cores[0].queued_ns = 500 * MS;
            after.nodes[0].figures.busy_ns = 900 * MS;
        });
        assert!((activity.cores[0].nodes[0].busy - 0.45).abs() < 1e-9);
        let words = activity.bottleneck.words;
        assert!(words.starts_with("The routers, verifying") && words.contains("50%"), "{words}");
    }

    #[test]
    fn a_restarted_process_is_not_compared_with_its_last_life() {
        let reborn = Snapshot { life: 7, uptime_ns: 5000 * MS, ..sample() };
        assert!(Activity::between(&[sample()], &[reborn]).is_none());
    }
}
