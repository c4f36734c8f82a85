//! All of one process's figures at one moment, and whether they show it healthy and ready.

use std::collections::BTreeMap;
use std::time::Duration;

use arma_roles::node::Stage;
use arma_tuning::Cpu;
use arma_wire::health::Space;
use arma_wire::units::Size;
use arma_wire::{PartyId, Role};
use serde::{Deserialize, Serialize};

use super::delays::Tallied;
use super::gauges::Figures;

pub(super) const VERSION: u32 = 1;
/// A core ticks many times a second.
const STUCK_CORE: Duration = Duration::from_secs(10);
const STUCK_DISK: Duration = Duration::from_secs(30);
/// About two seconds of decisions under load.
const MOST_BLOCKS_BEHIND: u64 = 200;

/// Its JSON form is what `/snapshot` serves.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshot {
    pub(super) version: u32,
    pub(super) party: PartyId,
    pub(super) network: String,
    pub(super) signed: bool,
    /// Tells this run of the process from any other.
    pub(super) life: u32,
    pub(super) uptime_ns: u64,
    pub(super) is_stopping: bool,
    pub(super) resident_bytes: Option<u64>,
    #[serde(default)]
    pub(super) dropped_log_lines: u64,
    pub(super) cores: Vec<CoreSnapshot>,
    pub(super) nodes: Vec<NodeSnapshot>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CoreSnapshot {
    pub(crate) cpu: Cpu,
    pub(crate) verifies: bool,
    pub(crate) running_ns: u64,
    pub(crate) queued_ns: u64,
    pub(crate) ticked_at_ns: u64,
    pub(crate) counts: BTreeMap<String, u64>,
    pub(crate) refusals: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct NodeSnapshot {
    pub(super) role: String,
    pub(super) kind: Kind,
    pub(super) cpu: Cpu,
    pub(super) figures: Figures,
    #[serde(default)]
    pub(super) delays: BTreeMap<Stage, Tallied>,
    pub(super) free_disk_bytes: Option<u64>,
    #[serde(default)]
    pub(super) offences: Vec<(PartyId, String, u64)>,
}

/// A role without its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Router,
    Batcher,
    Consenter,
    Assembler,
}

impl From<Role> for Kind {
    fn from(role: Role) -> Self {
        match role {
            Role::Router(_) => Self::Router,
            Role::Batcher(_) => Self::Batcher,
            Role::Consenter => Self::Consenter,
            Role::Assembler(_) => Self::Assembler,
        }
    }
}

impl Snapshot {
    /// What only a restart, or another disk, will mend.
    pub(super) fn illnesses(&self) -> Vec<String> {
        let stuck = |since_ns: u64, limit: Duration| {
            let time = Duration::from_nanos(self.uptime_ns.saturating_sub(since_ns));
            (time > limit).then_some(time.as_secs())
        };
        let cores = self.cores.iter().filter_map(|core| {
            let seconds = stuck(core.ticked_at_ns, STUCK_CORE)?;
            Some(format!("the executor on CPU {} has stood still for {seconds} s", core.cpu))
        });
        let writing = self.nodes.iter().filter(|node| node.figures.open_writes > 0);
        let disks = writing.filter_map(|node| {
            let seconds = stuck(node.figures.disk_moved_at_ns, STUCK_DISK)?;
            Some(format!("{} has waited {seconds} s for its disk", node.role))
        });
        cores.chain(disks).collect()
    }

    /// What does no harm yet.
    pub(super) fn warnings(&self) -> Vec<String> {
        let low = self.nodes.iter().filter(|node| node.figures.disk_shortage == Space::Low as u64);
        let disks = low.min_by_key(|node| node.free_disk_bytes).map(|node| {
            let free = Size(node.free_disk_bytes.unwrap_or(0) >> 20 << 20);
            format!("The disk of {} is low on bytes or inodes: {free} are free.", node.role)
        });
        let lines = self.dropped_log_lines;
        let log = (lines > 0)
            .then(|| format!("{lines} log lines were dropped: nothing read standard error."));
        let archive =
            self.nodes.iter().find(|node| node.figures.archive_is_failing > 0).map(|node| {
                let backlog = Size(node.figures.archive_backlog_bytes >> 20 << 20);
                format!("Archiving fails, and {backlog} wait for it. The log says why.")
            });
        disks.into_iter().chain(archive).chain(log).collect()
    }

    /// Why clients are better served elsewhere for now.
    pub(super) fn hindrances(&self) -> Vec<String> {
        let stopping = self.is_stopping.then(|| "the process is stopping".to_owned());
        let nodes = self.nodes.iter().filter_map(NodeSnapshot::hindrance);
        stopping.into_iter().chain(self.illnesses()).chain(nodes).collect()
    }
}

impl NodeSnapshot {
    pub(super) fn has_started(&self) -> bool {
        self.figures.read_at_ns > 0
    }

    pub(super) fn hindrance(&self) -> Option<String> {
        let Figures {
            is_ready,
            blocks_behind,
            parties,
            quorum,
            parties_reached,
            parties_heard,
            ..
        } = self.figures;
        let why = match self.kind {
            _ if !self.has_started() => "is opening its logs".to_owned(),
            _ if self.figures.disk_shortage == Space::Full as u64 => {
                "waits for room on its disk".to_owned()
            }
            Kind::Consenter if parties_reached < quorum => {
                format!("reaches {parties_reached} of {parties} parties, and a quorum is {quorum}")
            }
            Kind::Consenter if (1..quorum).contains(&parties_heard) => {
                format!(
                    "hears from {parties_heard} of {parties} parties, and a quorum is {quorum}; can they reach its address?"
                )
            }
            _ if blocks_behind > MOST_BLOCKS_BEHIND => format!("is {blocks_behind} blocks behind"),
            _ if is_ready > 0 => return None,
            Kind::Router => "has not heard that its party votes".to_owned(),
            Kind::Batcher => "is rebuilding its window".to_owned(),
            Kind::Consenter => "may not vote yet".to_owned(),
            Kind::Assembler => "is mending its newest header".to_owned(),
        };
        Some(format!("{} {why}", self.role))
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(in crate::monitor) const MS: u64 = 1_000_000;

    /// A ready process at its first second: a router on CPU 0, a batcher and consenter on CPU 1.
    pub(in crate::monitor) fn sample() -> Snapshot {
        let core = |cpu| CoreSnapshot {
            cpu: Cpu(cpu),
            verifies: false,
            running_ns: 0,
            queued_ns: 0,
            ticked_at_ns: 1000 * MS,
            counts: BTreeMap::new(),
            refusals: BTreeMap::new(),
        };
        let node = |(role, cpu): (Role, usize)| NodeSnapshot {
            role: role.to_string(),
            kind: role.into(),
            cpu: Cpu(cpu),
            figures: Figures { read_at_ns: 1, is_ready: 1, ..Figures::default() },
            delays: BTreeMap::new(),
            free_disk_bytes: None,
            offences: Vec::new(),
        };
        let roles =
            [(Role::Router(0), 0), (Role::Batcher(Default::default()), 1), (Role::Consenter, 1)];
        let (cores, nodes) = (vec![core(0), core(1)], roles.map(node).into());
        Snapshot { uptime_ns: 1000 * MS, cores, nodes, ..Snapshot::default() }
    }

    #[test]
    fn a_stuck_core_or_disk_is_an_illness_and_a_lag_only_a_hindrance() {
        let mut snapshot = sample();
        assert!(snapshot.hindrances().is_empty());
        snapshot.nodes[1].figures.blocks_behind = 5000;
        assert_eq!(snapshot.hindrances(), ["batcher:0 is 5000 blocks behind"]);
        assert!(snapshot.illnesses().is_empty());

        snapshot.uptime_ns = 41_000 * MS;
        snapshot.cores[1].ticked_at_ns = snapshot.uptime_ns;
        snapshot.nodes[2].figures.open_writes = 1;
        let expected = [
            "the executor on CPU 0 has stood still for 40 s",
            "consenter has waited 41 s for its disk",
        ];
        assert_eq!(snapshot.illnesses(), expected);
    }
}
