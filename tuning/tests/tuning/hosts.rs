//! The automatic map on hosts that operators have.

use std::collections::{BTreeMap, BTreeSet};

use arma_tuning::{CoreMap, Cpu, CpuInfo, Topology};
use arma_wire::Role;

use crate::machine::Machine;
use crate::party::Setup;

fn infos(cpus: impl IntoIterator<Item = Cpu>, topology: &Topology) -> Vec<CpuInfo> {
    cpus.into_iter().map(|cpu| *topology.info(cpu).unwrap()).collect()
}

fn shards(map: &CoreMap) -> impl Iterator<Item = Cpu> {
    map.nodes().filter(|(role, _)| matches!(role, Role::Batcher(_))).map(|(_, cpu)| cpu)
}

fn consensus(map: &CoreMap) -> impl Iterator<Item = Cpu> {
    map.cpu_of(Role::Consenter).into_iter().chain(map.verifiers().iter().copied())
}

/// Checks that no two nodes or verifiers have one physical core, and gives all their CPUs.
#[track_caller]
fn apart(map: &CoreMap, topology: &Topology) -> Vec<CpuInfo> {
    let used = infos(map.cpus().to_vec(), topology);
    let cores = BTreeSet::from_iter(used.iter().map(|info| info.core));
    assert_eq!(cores.len(), map.nodes().count() + map.verifiers().len(), "{map}");
    used
}

#[test]
fn eight_threads_put_consensus_beside_no_shard() {
    let topology = Machine::with_caches(1, 4, 2, 1).topology();
    assert_eq!(
        Setup::new(3).map(&topology),
        "cpu 0: batcher:0; cpu 1: batcher:1; cpu 2: batcher:2; cpu 3: consenter; \
         cpu 6: assembler:0; cpu 7: router:0"
    );
}

#[test]
fn two_sockets_keep_a_party_by_its_network_card_and_off_its_interrupts() {
    let machine = Machine::with_caches(2, 24, 2, 1);
    machine.add_nic(1, "24-25,74-75");
    let topology = machine.topology();
    let map = Setup::new(8).signed().routers(8).try_map(&topology).unwrap();
    let used = apart(&map, &topology);
    assert!(used.iter().all(|info| info.numa_node == 1 && info.core >= Cpu(28)), "{map}");
    assert_eq!(map.verifiers().len(), 2);
}

#[test]
fn a_party_too_large_for_one_socket_takes_the_other_before_any_sibling() {
    let machine = Machine::with_caches(2, 24, 2, 1);
    machine.add_nic(0, "0-47");
    let topology = machine.topology();
    let map = Setup::new(16).signed().routers(16).try_map(&topology).unwrap();
    let nodes = BTreeSet::from_iter(apart(&map, &topology).iter().map(|info| info.numa_node));
    assert_eq!(nodes.len(), 2);
}

#[test]
fn eight_caches_give_consensus_one_and_the_shards_even_shares_of_the_rest() {
    let topology = Machine::with_caches(1, 64, 1, 8).topology();
    let map = Setup::new(14).routers(4).try_map(&topology).unwrap();
    let used = apart(&map, &topology);
    let pool = infos(consensus(&map), &topology);
    assert_eq!(used.iter().filter(|info| info.l3_group == pool[0].l3_group).count(), 3, "{map}");
    assert!(pool.len() == 3 && pool.iter().all(|info| info.l3_group == pool[0].l3_group));
    let mut by_cache = BTreeMap::new();
    for info in infos(shards(&map), &topology) {
        *by_cache.entry(info.l3_group).or_insert(0) += 1;
    }
    assert_eq!(Vec::from_iter(by_cache.into_values()), [2; 7], "{map}");
}

#[test]
fn a_cpuset_is_kept_to_and_its_roomier_node_wins_over_the_cards() {
    let machine = Machine::with_caches(2, 24, 2, 1);
    machine.add_nic(0, "0");
    let topology = machine.allowing("20-31,68-79");
    let map = Setup::new(2).try_map(&topology).unwrap();
    assert!(apart(&map, &topology).iter().all(|it| it.allowed && it.numa_node == 1), "{map}");
    assert_eq!(
        Setup::new(2).map(&machine.allowing("4-5,52")),
        "cpu 4: router:0 batcher:0; cpu 5: batcher:1 assembler:0; cpu 52: consenter"
    );
}

#[test]
fn shards_get_the_quiet_cores_of_a_small_host() {
    let machine = Machine::with_caches(1, 4, 1, 1);
    machine.add_nic(0, "0-1");
    let map = Setup::new(2).try_map(&machine.topology()).unwrap();
    assert_eq!(Vec::from_iter(shards(&map)), [Cpu(2), Cpu(3)]);
}
