//! Networks that are sized for their hosts, and what else large hosts have.

use std::time::Duration;

use arma_tuning::check::{Level, Subject};
use arma_tuning::{Cpu, PartySize, Topology};
use arma_wire::{Role, ShardId};

use crate::machine::Machine;
use crate::party::Setup;

fn sized_for(cores: u16) -> Setup {
    let PartySize { shards, routers, assemblers } = PartySize::for_cores(cores, true);
    let mut setup = Setup::new(shards).signed().routers(routers.into());
    let listed = &mut setup.config.parties[0].assemblers;
    listed.resize(assemblers.into(), listed[0].clone());
    setup
}

fn level_of(check: &str, machine: &Machine, setup: &Setup) -> Option<Level> {
    let topology = machine.topology();
    let map = setup.try_map(&topology).unwrap();
    let (root, data_dirs) = (machine.root.path(), Vec::new());
    let subject = Subject {
        root,
        topology: &topology,
        map: Some(&map),
        signed: true,
        open_files: 1,
        data_dirs,
        time_disks: false,
    };
    subject.findings().into_iter().find(|it| it.check == check).map(|it| it.level)
}

#[test]
fn a_sized_network_gives_each_node_a_core_and_uses_nine_tenths_of_the_host() {
    for (sockets, cores) in [(1, 16), (1, 64), (2, 64), (2, 192)] {
        let machine = Machine::with_caches(sockets, cores / sockets, 2, cores / sockets / 8);
        let (topology, setup) = (machine.topology(), sized_for(cores as u16));
        let map = setup.try_map(&topology).unwrap();
        let used = std::collections::BTreeSet::from_iter(
            map.cpus().iter().map(|cpu| topology.info(*cpu).unwrap().core),
        );
        assert_eq!(used.len(), map.nodes().count() + map.verifiers().len(), "{cores}: {map}");
        assert!(10 * used.len() >= 9 * cores, "{} of {cores}", used.len());
        assert_eq!(level_of("network size", &machine, &setup), Some(Level::Ok));
        assert_eq!(level_of("network size", &machine, &Setup::new(2)), Some(Level::Warn));
    }
}

#[test]
fn every_count_of_cores_gives_a_size_that_a_config_allows() {
    for cores in [1, 2, 3, 4, 8, 12, 500, u16::MAX] {
        let PartySize { shards, routers, assemblers } = PartySize::for_cores(cores, true);
        assert!(
            (1..=128).contains(&shards)
                && (1..=64).contains(&routers)
                && (1..=64).contains(&assemblers)
        );
        assert!(cores < 4 || shards + routers + assemblers < cores, "{cores}");
    }
}

#[test]
fn only_cpus_that_are_set_aside_spin() {
    for file in [
        "sys/devices/system/cpu/isolated",
        "sys/devices/system/cpu/nohz_full",
        "sys/fs/cgroup/cpuset.cpus.isolated",
    ] {
        let machine = Machine::with_caches(1, 8, 1, 1);
        machine.write_at(file, "4-7");
        let topology = machine.topology();
        let map = Setup::new(2).try_map(&topology).unwrap();
        assert_eq!(
            [3, 4].map(|cpu| map.spin_on(Cpu(cpu), &topology) > Duration::ZERO),
            [false, true],
            "{file}"
        );
    }
}

#[test]
fn a_quota_of_time_bounds_the_map_and_is_warned_of() {
    let machine = Machine::new(1, 16, 1);
    assert_eq!(level_of("cpu quota", &machine, &Setup::new(8)), None);
    machine.write_at("proc/self/cgroup", "0::/pod/arma");
    machine.write_at("sys/fs/cgroup/pod/arma/cpu.max", "max 100000");
    machine.write_at("sys/fs/cgroup/pod/cpu.max", "350000 100000");
    assert_eq!(Setup::new(8).try_map(&machine.topology()).unwrap().cpus().len(), 3);
    assert_eq!(level_of("cpu quota", &machine, &Setup::new(8)), Some(Level::Warn));
}

#[test]
fn a_party_lives_beside_the_card_that_has_its_address() {
    let machine = Machine::new(2, 16, 1);
    machine.add_nic(0, "0");
    machine.write_at("sys/class/net/eth0/speed", "100000");
    machine.write_at("sys/class/net/eth1/device/numa_node", "1");
    machine.write_at("sys/class/net/eth1/upper_bond0", "");
    let [network, mask] = [[10, 1, 0, 0], [255, 255, 0, 0]].map(u32::from_ne_bytes);
    machine.write_at(
        "proc/net/route",
        &format!("bond0\t{network:08X}\t00000000\t0001\t0\t0\t0\t{mask:08X}\t0\t0\t0"),
    );
    machine.write_at("proc/net/if_inet6", "fd000000000000000000000000000007 03 40 00 80 eth1");
    let topology: Topology = machine.topology();
    for (host, numa_node) in [("10.1.2.3", 1), ("[fd00::7]", 1), ("10.2.2.3", 0), ("a.example", 0)]
    {
        let map = Setup::on_hosts(2, &[host, "b.example"]).try_map(&topology).unwrap();
        assert_eq!(
            topology.info(map.cpu_of(Role::Batcher(ShardId(0))).unwrap()).unwrap().numa_node,
            numa_node,
            "{host}"
        );
    }
}
