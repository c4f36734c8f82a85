//! The automatic core map.
//!
//! CPUs are handed out a physical core at a time, and SMT siblings only once every core has work.
//! When there are too few for each node to have its own, the claims rank like this:
//!
//! 1. routers that verify signatures, which cost more than all else, up to half of the CPUs;
//! 2. shards;
//! 3. the consenter, so that votes never queue behind transactions;
//! 4. other routers, then assemblers.
//!
//! A node that gets no CPU of its own joins the shards' CPUs, in rotation. Verifiers take only
//! what is left over.

use arma_wire::Role;

use crate::core_map::Placement;
use crate::{Cpu, Workload};

/// A decision takes a few signatures from each party, which this many CPUs keep up with.
const MAX_VERIFIERS: usize = 2;

/// `cores` holds each physical core's CPUs, and is not empty.
pub(crate) fn place(workload: &Workload, cores: &[Vec<Cpu>]) -> Placement {
    let those = |kind: fn(&Role) -> bool| -> Vec<Role> {
        workload.roles_on_host.iter().copied().filter(kind).collect()
    };
    let shards = those(|role| matches!(role, Role::Batcher(_)));
    let consenter = those(|role| matches!(role, Role::Consenter));
    let routers = those(|role| matches!(role, Role::Router(_)));
    let assemblers = those(|role| matches!(role, Role::Assembler(_)));

    // The first core takes most interrupts, so it stays free if nothing else has to give way.
    let wanted = workload.roles_on_host.len() + consenter.len() * MAX_VERIFIERS;
    let cores = if cores.len() > wanted { &cores[1..] } else { cores };
    let cpus = in_order_of_use(cores);

    let mut left = cpus.len();
    let mut grant = |claim: usize| {
        let granted = claim.min(left);
        left -= granted;
        granted
    };
    let signing = grant(if workload.signed { routers.len().min(cpus.len() / 2) } else { 0 });
    let for_shards = grant(shards.len());
    let for_consenter = grant(consenter.len());
    let for_routers = signing + grant(routers.len() - signing);
    let for_assemblers = grant(assemblers.len());

    let mut placement = Placement::default();
    let (mut free, mut unplaced) = (cpus.as_slice(), Vec::new());
    let groups = [
        (shards, for_shards),
        (consenter, for_consenter),
        (routers, for_routers),
        (assemblers, for_assemblers),
    ];
    let mut next_shared = groups[0].0.len();
    for (roles, count) in groups {
        let (own, rest) = free.split_at(count);
        free = rest;
        if own.is_empty() {
            unplaced.extend(roles);
        } else {
            placement.nodes.extend(roles.into_iter().zip(own.iter().copied().cycle()));
        }
    }
    let shard_cpus = &cpus[..for_shards];
    let shared = if shard_cpus.is_empty() { &cpus } else { shard_cpus };
    for role in unplaced {
        placement.nodes.insert(role, shared[next_shared % shared.len()]);
        next_shared += 1;
    }

    let beside_a_shard = |cpu: &Cpu| {
        cores.iter().any(|core| core.contains(cpu) && shard_cpus.iter().any(|s| core.contains(s)))
    };
    let spare = free.iter().copied().filter(|cpu| !beside_a_shard(cpu));
    placement.verifiers = spare.take(for_consenter * MAX_VERIFIERS).collect();
    placement
}

/// Each core's first CPU, then the siblings from the last core back. Shards take the first
/// cores, so theirs are the last siblings to get work.
fn in_order_of_use(cores: &[Vec<Cpu>]) -> Vec<Cpu> {
    let firsts = cores.iter().flat_map(|core| core.first());
    let siblings = cores.iter().rev().flat_map(|core| core.iter().skip(1));
    firsts.chain(siblings).copied().collect()
}
