//! The automatic core map.
//!
//! With a physical core for every node, the map takes as few NUMA nodes as will do, starting at
//! that of the card with the party's address, or else of the fastest, and leaves out the cores that take the card's interrupts. The consensus pool
//! gets an L3 cache, to itself if the others have room. Shards, whose tables miss the cache, are
//! dealt evenly over the rest, and then routers and assemblers.
//!
//! With fewer, SMT siblings get work only once every core has some, and the claims rank like this:
//!
//! 1. routers that verify signatures, which cost more than all else, up to half of the CPUs;
//! 2. shards;
//! 3. the consenter, so that votes never queue behind transactions;
//! 4. other routers, then assemblers.
//!
//! A node that gets no CPU of its own joins the shards' CPUs, in rotation. Verifiers take only
//! what is left over.

use std::collections::VecDeque;

use arma_wire::Role;

use crate::core_map::Placement;
use crate::topology::Core;
use crate::verifiers_for;
use crate::{Cpu, CpuList, Topology, Workload};

/// The roles on this host, by kind.
struct Claims {
    shards: Vec<Role>,
    consenter: Vec<Role>,
    routers: Vec<Role>,
    assemblers: Vec<Role>,
    verifiers: usize,
}

/// `cpus` is not empty, and all of them are online.
pub(crate) fn place(workload: &Workload, topology: &Topology, cpus: &CpuList) -> Placement {
    let those = |kind: fn(&Role) -> bool| -> Vec<Role> {
        workload.roles_on_host.iter().copied().filter(kind).collect()
    };
    let claims = Claims {
        shards: those(|role| matches!(role, Role::Batcher(_))),
        consenter: those(|role| matches!(role, Role::Consenter)),
        routers: those(|role| matches!(role, Role::Router(_))),
        assemblers: those(|role| matches!(role, Role::Assembler(_))),
        verifiers: verifiers_for(workload.shards.into()),
    };
    let wanted = workload.roles_on_host.len() + claims.consenter.len() * claims.verifiers;
    let mut cores = topology.cores_of(cpus);
    if cores.len() >= wanted {
        return spread(claims, without_noise(nearest(cores, topology, workload, wanted), wanted));
    }
    // Shards take the first cores.
    cores.sort_by_key(|core| core.takes_interrupts);
    ration(claims, &cores, workload.signed)
}

/// The cores of the fewest NUMA nodes that have `wanted`, so that memory stays local.
fn nearest(cores: Vec<Core>, topology: &Topology, workload: &Workload, wanted: usize) -> Vec<Core> {
    let mut nodes = Vec::from_iter(cores.chunk_by(|a, b| a.numa_node == b.numa_node));
    let own = workload.address.and_then(|address| topology.nic_with(address));
    let home = own.into_iter().chain(topology.nics()).find_map(|nic| nic.numa_node);
    let at_home = topology.cpus().iter().find(|info| Some(info.numa_node) == home);
    let socket = at_home.map(|info| info.socket);
    nodes.sort_by_key(|node| {
        (node.len() < wanted, Some(node[0].socket) != socket, Some(node[0].numa_node) != home)
    });
    let mut chosen = Vec::new();
    for node in nodes {
        if chosen.len() < wanted {
            chosen.extend_from_slice(node);
        }
    }
    chosen
}

/// Drops, as far as they can be spared, the cores that take the network's interrupts, and then
/// the first core, which takes most others.
fn without_noise(mut cores: Vec<Core>, wanted: usize) -> Vec<Core> {
    // If too few are quiet, the choice among the noisy ones is better left to the caches.
    if cores.iter().filter(|core| !core.takes_interrupts).count() >= wanted {
        cores.retain(|core| !core.takes_interrupts);
    }
    if cores.len() > wanted {
        cores.retain(|core| core.cpus[0] != Cpu(0));
    }
    cores
}

/// There is a core for every node and verifier.
fn spread(claims: Claims, cores: Vec<Core>) -> Placement {
    let Claims { shards, consenter, routers, assemblers, verifiers } = claims;
    let mut caches: Vec<VecDeque<&Core>> =
        cores.chunk_by(|a, b| a.l3_group == b.l3_group).map(VecDeque::from_iter).collect();
    let others = [shards, routers, assemblers].concat();
    let mut placement = Placement::default();

    if !consenter.is_empty() {
        let fits = caches.iter().rposition(|cache| cache.len() > verifiers);
        let own = caches.remove(fits.unwrap_or(caches.len() - 1));
        caches.push(own);
        let mut pool = Vec::new();
        for cache in caches.iter_mut().rev() {
            let missing = 1 + verifiers - pool.len();
            pool.extend(cache.split_off(cache.len().saturating_sub(missing)));
        }
        placement.nodes.insert(Role::Consenter, pool[0].cpus[0]);
        placement.verifiers = pool[1..].iter().map(|core| core.cpus[0]).collect();
        let elsewhere: usize = caches.iter().rev().skip(1).map(VecDeque::len).sum();
        if elsewhere >= others.len() {
            caches.pop();
        }
    }

    let mut dealt = Vec::new();
    while caches.iter().any(|cache| !cache.is_empty()) {
        dealt.extend(caches.iter_mut().filter_map(VecDeque::pop_front));
    }
    dealt.sort_by_key(|core| core.takes_interrupts);
    placement.nodes.extend(others.into_iter().zip(dealt.iter().map(|core| core.cpus[0])));
    placement
}

fn ration(claims: Claims, cores: &[Core], signed: bool) -> Placement {
    let Claims { shards, consenter, routers, assemblers, verifiers } = claims;
    let cpus = in_order_of_use(cores);
    let mut left = cpus.len();
    let mut grant = |claim: usize| {
        let granted = claim.min(left);
        left -= granted;
        granted
    };
    let signing = grant(if signed { routers.len().min(cpus.len() / 2) } else { 0 });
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

    let has_a_shard = |core: &&Core| shard_cpus.iter().any(|cpu| core.cpus.contains(cpu));
    let beside_a_shard = |cpu: &Cpu| cores.iter().filter(has_a_shard).any(|c| c.cpus.contains(cpu));
    let spare = free.iter().copied().filter(|cpu| !beside_a_shard(cpu));
    placement.verifiers = spare.take(for_consenter * verifiers).collect();
    placement
}

/// Each core's first CPU, then the siblings from the last core back. Shards take the first
/// cores, so theirs are the last siblings to get work.
fn in_order_of_use(cores: &[Core]) -> Vec<Cpu> {
    let firsts = cores.iter().flat_map(|core| core.cpus.first());
    let siblings = cores.iter().rev().flat_map(|core| core.cpus.iter().skip(1));
    firsts.chain(siblings).copied().collect()
}
