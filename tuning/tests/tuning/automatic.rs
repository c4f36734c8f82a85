use std::collections::BTreeSet;

use arma_tuning::Cpu;
use arma_wire::{PartyId, Role, ShardId};

use crate::machine::Machine;
use crate::party::Setup;

#[test]
fn the_map_grows_from_one_cpu_to_a_core_for_every_node() {
    let map = |cpus| Setup::new(2).map(&Machine::plain(cpus));
    assert_eq!(map(1), "cpu 0: router:0 batcher:0 batcher:1 consenter assembler:0");
    assert_eq!(map(2), "cpu 0: batcher:0 consenter assembler:0; cpu 1: router:0 batcher:1");
    assert_eq!(map(3), "cpu 0: router:0 batcher:0; cpu 1: batcher:1 assembler:0; cpu 2: consenter");
    assert_eq!(
        map(16),
        "cpu 1: batcher:0; cpu 2: batcher:1; cpu 3: router:0; cpu 4: assembler:0; \
         cpu 13: consenter; cpu 14: verifier; cpu 15: verifier"
    );
}

#[test]
fn routers_that_verify_signatures_get_cpus_of_their_own() {
    assert_eq!(
        Setup::new(2).signed().map(&Machine::plain(2)),
        "cpu 0: batcher:0 batcher:1 consenter assembler:0; cpu 1: router:0"
    );
    assert_eq!(
        Setup::new(2).signed().routers(3).map(&Machine::plain(4)),
        "cpu 0: batcher:0 consenter; cpu 1: batcher:1 assembler:0; cpu 2: router:0 router:2; \
         cpu 3: router:1"
    );
}

#[test]
fn a_shard_has_its_physical_core_to_itself_while_others_can_double_up() {
    assert_eq!(
        Setup::new(2).map(&Machine::new(1, 4, 2).topology()),
        "cpu 0: batcher:0; cpu 1: batcher:1; cpu 2: consenter; cpu 3: router:0; \
         cpu 6: verifier; cpu 7: assembler:0"
    );
}

#[test]
fn every_role_gets_an_allowed_cpu_and_none_is_shared_without_need() {
    let machine = Machine::new(2, 8, 2);
    for last_cpu in 1..32 {
        let topology = machine.allowing(&format!("1-{last_cpu}"));
        for (shards, routers) in [(1, 1), (2, 1), (4, 2), (7, 9), (64, 32)] {
            for signed in [false, true] {
                let mut setup = Setup::new(shards).routers(routers);
                setup.config.clients.signed = signed;
                let (map, roles) = (setup.try_map(&topology).unwrap(), setup.roles());
                assert_eq!(map.nodes().map(|(role, _)| role).collect::<Vec<_>>(), roles);
                assert!(map.cpus().iter().all(|cpu| topology.allowed().contains(cpu)), "{map}");
                let used: BTreeSet<_> = map.nodes().map(|(_, cpu)| cpu).collect();
                assert_eq!(used.len(), roles.len().min(last_cpu), "{map}");
                assert!(map.verifiers().iter().all(|cpu| !used.contains(cpu)), "{map}");
            }
        }
    }
}

#[test]
fn processes_that_each_run_one_role_spread_as_one_process_would() {
    let topology = Machine::plain(8);
    let whole = Setup::new(2).try_map(&topology).unwrap();
    for (role, cpu) in whole.nodes() {
        let part = Setup { only: Some(vec![role]), ..Setup::new(2) }.try_map(&topology).unwrap();
        assert_eq!(part.nodes().collect::<Vec<_>>(), [(role, cpu)]);
        assert_eq!(part.verifiers().is_empty(), role != Role::Consenter);
    }
}

#[test]
fn roles_on_other_hosts_take_no_cpus_here() {
    let mut setup = Setup::new(8);
    for shard in [5, 7] {
        setup.config.parties[0].batchers[shard].address = format!("big.example:{shard}");
    }
    setup.only = Some(vec![Role::Batcher(ShardId(7))]);
    assert_eq!(setup.map(&Machine::plain(2)), "cpu 1: batcher:7");
}

#[test]
fn parties_on_one_host_share_it_however_its_loopback_is_spelled() {
    let topology = Machine::plain(2);
    let cpus_of = |hosts: &[&str]| -> Vec<Vec<Cpu>> {
        let setup = |party| Setup { party: PartyId(party), ..Setup::on_hosts(2, hosts) };
        (1..=4).map(|party| setup(party).try_map(&topology).unwrap().cpus().to_vec()).collect()
    };
    let (first, second) = (&[Cpu(0)][..], &[Cpu(1)][..]);
    let loopbacks = cpus_of(&["127.0.0.1", "127.0.0.2", "[::1]", "LocalHost"]);
    assert_eq!(loopbacks, [first, second, first, second]);
    let mixed = cpus_of(&["a.example", "192.0.2.1", "A.example.", "192.0.2.2"]);
    assert_eq!(mixed, [first, &[Cpu(0), Cpu(1)], second, &[Cpu(0), Cpu(1)]]);
}

#[test]
fn cpus_confines_the_map_and_overrides_the_split() {
    let setup = Setup { cores: "cpus = \"5-6\"", ..Setup::on_hosts(1, &["localhost"; 4]) };
    assert_eq!(
        setup.map(&Machine::plain(8)),
        "cpu 5: router:0 batcher:0 assembler:0; cpu 6: consenter"
    );
}
