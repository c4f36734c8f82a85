use arma_wire::Role;

use crate::machine::Machine;
use crate::party::Setup;

#[test]
fn lists_are_dealt_in_order_and_wrap_and_a_shard_may_be_placed_by_itself() {
    let cores = "routers = 0\nshards = '3,1'\nconsensus = '4-6,4'\nassemblers = '6'\nshard.3 = 7";
    assert_eq!(
        Setup { cores, ..Setup::new(4) }.map(&Machine::plain(8)),
        "cpu 0: router:0; cpu 1: batcher:1; cpu 3: batcher:0 batcher:2; cpu 4: consenter; \
         cpu 5: verifier; cpu 6: assembler:0 verifier; cpu 7: batcher:3"
    );
}

#[test]
fn a_map_that_cannot_be_followed_is_refused_with_its_place_and_a_remedy() {
    let topology = Machine::new(1, 4, 1).allowing("0-2");
    for (cores, line, cause, remedy) in [
        ("routers = 0\nshards = '1-2,9'", 2, "CPU 9, which this host does not", "choose from 0-2"),
        ("routers = 3", 1, "CPU 3, which this process may not use", "cpuset"),
        ("\nrouters = 0\nshard.0 = 1", 2, "gives shard 1 no CPU", "`shard.1 = 0`"),
        ("routers = 0\nshards = 1", 1, "gives consenter no CPU", "`consensus = \"0-2\"`"),
        ("routers = 0\nshard.2 = 1", 2, "names \"2\"", "shards are 0 to 1"),
        ("shard.0 = '1-2'", 1, "several CPUs", "name one"),
        ("routers = 0\n\ncpus = 1", 3, "also places roles", "remove either"),
    ] {
        let error = Setup { cores, ..Setup::new(2) }.try_map(&topology).unwrap_err();
        let message = error.to_string();
        assert!(message.contains(cause) && message.contains(remedy), "{message}");
        assert_eq!(cores[..error.offset].split('\n').count(), line, "{message}");
    }
}

#[test]
fn only_the_roles_that_run_here_must_fit_this_host() {
    let only = Some(vec![Role::Router(0)]);
    let setup = Setup { cores: "routers = 1\nshards = '32-63'", only, ..Setup::new(2) };
    assert_eq!(setup.map(&Machine::plain(2)), "cpu 1: router:0");
}

#[test]
fn isolated_cpus_are_used_only_when_named() {
    let machine = Machine::new(1, 4, 1);
    machine.write("cpu/isolated", "2-3");
    let topology = machine.allowing("0-1");
    let cpus = |cores| Setup { cores, ..Setup::new(2) }.try_map(&topology).unwrap().cpus();
    assert_eq!(cpus("").to_string(), "0-1");
    assert_eq!(cpus("cpus = '2-3'").to_string(), "2-3");
}

#[test]
fn an_isolated_cpu_outside_the_cpuset_is_refused() {
    for (group, file) in [
        ("0::/pod/arma", "pod/cpuset.cpus.effective"),
        ("3:cpuset:/pod\n0::/", "cpuset/pod/cpuset.effective_cpus"),
    ] {
        let machine = Machine::new(1, 4, 1);
        machine.write("cpu/isolated", "2-3");
        machine.write_at("proc/self/cgroup", group);
        machine.write_at(&format!("sys/fs/cgroup/{file}"), "0-2");
        let map = |cores| Setup { cores, ..Setup::new(2) }.try_map(&machine.allowing("0-1"));
        assert!(map("cpus = 2").is_ok());
        assert!(map("cpus = 3").unwrap_err().to_string().contains("choose from 0-2"));
    }
}

#[test]
fn a_map_that_wastes_the_host_is_followed_with_a_warning_on_its_line() {
    let machine = Machine::new(2, 8, 2);
    machine.add_nic(0, "7");
    for (cores, line, cause, remedy) in [
        ("shards = '1-2'\nconsensus = 17", 2, "SMT sibling of CPU 1", "idle core: 3-15"),
        ("shards = '1-2'\nconsensus = '3,18'", 2, "SMT sibling of CPU 2", "idle core: 4-15"),
        ("shards = '1-2'\nconsensus = 2", 2, "shares CPU 2 with batcher:1", "idle core: 3-15"),
        ("consensus = 3\nshards = '1,17'", 2, "batcher:1 shares the physical", "idle core: 2,4"),
        ("shards = '1,23'\nconsensus = 3", 1, "network interrupts", "idle core: 2,4-6,8-15"),
        ("shards = '1-2'\nconsensus = 9", 2, "outside the NUMA node", "idle: 3-7"),
    ] {
        let cores = format!("{cores}\nrouters = 0\nassemblers = 0").leak();
        let map = Setup { cores, ..Setup::new(2) }.try_map(&machine.topology()).unwrap();
        let [clash] = map.clashes() else { unreachable!("{cores}: {:?}", map.clashes()) };
        let message = clash.to_string();
        assert!(message.contains(cause) && message.contains(remedy), "{message}");
        assert_eq!(cores[..clash.offset].split('\n').count(), line, "{message}");
    }
}

#[test]
fn a_clash_is_seen_across_processes_and_a_small_host_is_not_blamed() {
    let cores = "routers = 0\nassemblers = 0\nshards = '0-1'\nconsensus = 3";
    let alone = Setup { cores, only: Some(vec![Role::Consenter]), ..Setup::new(2) };
    assert_eq!(alone.try_map(&Machine::new(1, 2, 2).topology()).unwrap().clashes().len(), 1);
    let whole = |cores| Setup { cores, ..Setup::new(2) };
    assert!(whole(cores).try_map(&Machine::plain(4)).unwrap().clashes().is_empty());
    let crowded = whole("routers = 0\nassemblers = 0\nshards = '0-1'\nconsensus = 1");
    assert!(crowded.try_map(&Machine::plain(2)).unwrap().clashes().is_empty());
}
