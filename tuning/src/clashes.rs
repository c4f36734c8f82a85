//! What works in a written map, but is slower than the host allows.

use std::collections::BTreeSet;

use arma_wire::Role;

use crate::core_map::Placement;
use crate::topology::Core;
use crate::{Cpu, CpuList, Topology};

/// Each comes with the role whose line is to change. There is at most one of a kind.
pub(crate) fn find(placement: &Placement, topology: &Topology) -> Vec<(Role, String)> {
    let cores = topology.cores_of(&topology.usable());
    let busy = placement.nodes.values().chain(&placement.verifiers).copied().collect();
    let is_shard = |(role, _): &(Role, Cpu)| matches!(role, Role::Batcher(_));
    let shards = placement.nodes.iter().map(|(role, cpu)| (*role, *cpu)).filter(is_shard).collect();
    let map = Map { placement, cores, busy, shards };
    let kinds =
        [map.consensus_by_a_shard(), map.shards_together(), map.interrupts(), map.remote_memory()];
    kinds.into_iter().flatten().collect()
}

struct Map<'a> {
    placement: &'a Placement,
    cores: Vec<Core>,
    busy: BTreeSet<Cpu>,
    shards: Vec<(Role, Cpu)>,
}

impl Map<'_> {
    fn core_of(&self, cpu: Cpu) -> Option<&Core> {
        self.cores.iter().find(|core| core.cpus.contains(&cpu))
    }

    /// A CPU of each suitable core that has no work, if there is any.
    fn idle(&self, suits: impl Fn(&Core) -> bool) -> Option<CpuList> {
        let is_idle =
            |core: &&Core| suits(core) && !core.cpus.iter().any(|c| self.busy.contains(c));
        let idle = BTreeSet::from_iter(self.cores.iter().filter(is_idle).map(|core| core.cpus[0]));
        (!idle.is_empty()).then(|| idle.into_iter().collect())
    }

    fn consensus_by_a_shard(&self) -> Option<(Role, String)> {
        let idle = self.idle(|_| true);
        let consenter = self.placement.nodes.get(&Role::Consenter);
        let mut pool = consenter.into_iter().chain(&self.placement.verifiers);
        let fault = pool.find_map(|&cpu| {
            let beside = |(_, its): &&(Role, Cpu)| self.core_of(*its) == self.core_of(cpu);
            self.shards.iter().filter(beside).find_map(|(shard, its)| match *its == cpu {
                false => Some(format!(
                    "consensus runs on CPU {cpu}, the SMT sibling of CPU {its}, which runs {shard}"
                )),
                // On a small host it has no other place.
                true => idle.is_some().then(|| format!("consensus shares CPU {cpu} with {shard}")),
            })
        })?;
        let remedy = idle.map_or("give it a physical core that runs no shard".to_owned(), |idle| {
            format!("move it to an idle core: {idle}")
        });
        Some((Role::Consenter, format!("{fault}, so votes are slowed by transactions; {remedy}")))
    }

    fn shards_together(&self) -> Option<(Role, String)> {
        let idle = self.idle(|_| true)?;
        self.shards.iter().enumerate().find_map(|(at, (shard, cpu))| {
            let beside = |(_, its): &&(Role, Cpu)| self.core_of(*its) == self.core_of(*cpu);
            let (other, _) = self.shards[..at].iter().find(beside)?;
            let fault = format!("{shard} shares the physical core of CPU {cpu} with {other}");
            Some((*shard, format!("{fault}; move it to an idle core: {idle}")))
        })
    }

    fn interrupts(&self) -> Option<(Role, String)> {
        let quiet = self.idle(|core| !core.takes_interrupts)?;
        let is_noisy = |cpu| self.core_of(cpu).is_some_and(|core| core.takes_interrupts);
        let (shard, cpu) = self.shards.iter().find(|(_, cpu)| is_noisy(*cpu))?;
        let fault = format!("{shard} runs on CPU {cpu}, whose core takes network interrupts");
        Some((*shard, format!("{fault}; move it to a quiet, idle core: {quiet}")))
    }

    fn remote_memory(&self) -> Option<(Role, String)> {
        let node_of = |cpu: &Cpu| self.core_of(*cpu).map(|core| core.numa_node);
        let (first, home) = self.shards.first().and_then(|(it, cpu)| Some((it, node_of(cpu)?)))?;
        let away = self.busy.iter().filter(|cpu| node_of(cpu) != Some(home)).count();
        let idle = self.idle(|core| core.numa_node == home).filter(|idle| idle.len() >= away)?;
        let (role, cpu) =
            self.placement.nodes.iter().find(|(_, cpu)| node_of(cpu) != Some(home))?;
        let fault = format!("{role} runs on CPU {cpu}, outside the NUMA node of {first}");
        Some((*role, format!("{fault}, so they pass remote memory; node {home} has idle: {idle}")))
    }
}
