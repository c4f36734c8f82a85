//! Which CPU runs which node.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use arma_wire::Role;

use crate::{CoreSettings, Cpu, CpuList, MapError, Topology, Workload, automatic};

/// Longer than the gap between two heartbeats, so that such a core never sleeps.
const ISOLATED_SPIN: Duration = Duration::from_secs(1);

/// The CPUs of one process's nodes. One executor runs on each of [`CoreMap::cpus`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoreMap {
    placement: Placement,
    origin: Origin,
    clashes: Vec<MapError>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Placement {
    pub(crate) nodes: BTreeMap<Role, Cpu>,
    pub(crate) verifiers: Vec<Cpu>,
}

/// Why a map is as it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// `[cores]` places each role.
    Written,
    /// Automatic, within the `cpus` of `[cores]`.
    Confined(CpuList),
    /// Automatic, within this party's share of a host that has `parties` in all.
    Shared { cpus: CpuList, parties: usize },
    /// Automatic, over every CPU that the process may use.
    Automatic(CpuList),
}

impl CoreMap {
    pub fn new(
        settings: &CoreSettings,
        workload: &Workload,
        topology: &Topology,
    ) -> Result<Self, MapError> {
        if settings.is_written() {
            let placement = settings.place(workload, topology)?;
            let clashes = settings.clashes(workload, topology);
            return Ok(Self { placement, origin: Origin::Written, clashes });
        }
        let (cpus, origin) = match (settings.confinement(topology)?, workload.parties_on_host) {
            (Some(cpus), _) => (cpus.clone(), Origin::Confined(cpus)),
            (None, 1) => (topology.affordable(), Origin::Automatic(topology.affordable())),
            (None, parties) => {
                let cpus = topology.split(parties).swap_remove(workload.rank_on_host);
                (cpus.clone(), Origin::Shared { cpus, parties })
            }
        };
        let mut placement = automatic::place(workload, topology, &cpus);
        placement.nodes.retain(|role, _| workload.roles.contains(role));
        if !workload.roles.contains(&Role::Consenter) {
            placement.verifiers.clear();
        }
        Ok(Self { placement, origin, clashes: Vec::new() })
    }

    /// What in a written map is slower than the host allows, each with its remedy.
    pub fn clashes(&self) -> &[MapError] {
        &self.clashes
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// Each role that the process runs, with its CPU.
    pub fn nodes(&self) -> impl Iterator<Item = (Role, Cpu)> {
        self.placement.nodes.iter().map(|(role, cpu)| (*role, *cpu))
    }

    pub fn cpu_of(&self, role: Role) -> Option<Cpu> {
        self.placement.nodes.get(&role).copied()
    }

    fn roles_on(&self, cpu: Cpu) -> impl Iterator<Item = Role> {
        self.nodes().filter(move |(_, its_cpu)| *its_cpu == cpu).map(|(role, _)| role)
    }

    /// The CPUs that verify signatures for the consenter. They differ from each other and from
    /// the consenter's own, but in a written map other roles may share them.
    pub fn verifiers(&self) -> &[Cpu] {
        &self.placement.verifiers
    }

    /// Every CPU with work, once and in rising order.
    pub fn cpus(&self) -> CpuList {
        let busy = self.placement.nodes.values().chain(self.verifiers());
        busy.copied().collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Spinning spares a wake-up, and takes the CPU from all else. So it is only for one that nothing
    /// else is scheduled on. A map that was written by hand gets it only if its writer asks.
    pub fn spin_on(&self, cpu: Cpu, topology: &Topology) -> Duration {
        let is_automatic = matches!(self.origin, Origin::Automatic(_) | Origin::Confined(_));
        let is_isolated = topology.info(cpu).is_some_and(|info| info.isolated);
        if is_automatic && is_isolated { ISOLATED_SPIN } else { Duration::ZERO }
    }

    /// What runs on a CPU, in words.
    pub fn work_on(&self, cpu: Cpu) -> Vec<String> {
        let verifier = self.verifiers().contains(&cpu).then(|| "verifier".to_owned());
        self.roles_on(cpu).map(|role| role.to_string()).chain(verifier).collect()
    }
}

/// One line, such as `cpu 0: router:0 consenter; cpu 1: batcher:0`.
impl fmt::Display for CoreMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |cpu: &Cpu| format!("cpu {cpu}: {}", self.work_on(*cpu).join(" "));
        f.write_str(&self.cpus().iter().map(describe).collect::<Vec<_>>().join("; "))
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named =
            |cpus: &CpuList| format!("CPU{} {cpus}", if cpus.len() == 1 { "" } else { "s" });
        match self {
            Self::Written => f.write_str("written in [cores]"),
            Self::Confined(cpus) => write!(f, "automatic, confined by [cores] to {}", named(cpus)),
            Self::Shared { cpus, parties } => {
                write!(f, "automatic, on {}, as {parties} parties share this host", named(cpus))
            }
            Self::Automatic(cpus) => write!(f, "automatic, on {}", named(cpus)),
        }
    }
}
