use arma_tuning::{Cpu, CpuInfo, CpuList, Topology, free_disk_bytes};

use crate::machine::Machine;

fn shares(topology: &Topology, parties: usize) -> String {
    topology.split(parties).iter().map(CpuList::to_string).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_cpu_list_keeps_its_order_and_prints_as_it_was_written() {
    for text in ["0", "2-9,12", "7,3-4,3"] {
        assert_eq!(text.parse::<CpuList>().unwrap().to_string(), text);
    }
    assert_eq!(*" 4 , 1 - 2 ".parse::<CpuList>().unwrap(), [Cpu(4), Cpu(1), Cpu(2)]);
}

#[test]
fn a_malformed_cpu_list_is_refused_with_its_cause() {
    for (text, cause) in [
        ("", "a number is missing"),
        ("1,,2", "a number is missing"),
        ("-1", "a number is missing"),
        ("9-2", "9-2 runs backward"),
        ("1 2", "\"1 2\" is not a CPU's number"),
        ("0-4000000000", "no host has a CPU 4000000000"),
        ("0-8000,0-8000", "more than 8192"),
    ] {
        let message = text.parse::<CpuList>().unwrap_err().to_string();
        assert!(message.contains(cause) && message.contains("2-9,12"), "{message}");
    }
}

#[test]
fn sockets_nodes_caches_siblings_isolation_and_interrupts_are_read() {
    let machine = Machine::new(2, 4, 2);
    machine.write("cpu/isolated", "15");
    machine.write("cpu/online", "0-2,4-15");
    machine.add_nic(1, "6,15");
    machine.write_at("sys/class/net/lo/operstate", "unknown");
    let topology = machine.allowing("2-5");
    assert_eq!(topology.cpus().len(), 15);
    assert_eq!(topology.allowed().to_string(), "2,4-5");
    let expected = CpuInfo {
        cpu: Cpu(15),
        socket: 1,
        numa_node: 1,
        l3_group: Cpu(6),
        core: Cpu(7),
        isolated: true,
        allowed: false,
        in_cpuset: true,
        takes_interrupts: true,
    };
    assert_eq!(topology.cpus()[14], expected);
    let [nic] = topology.nics() else { unreachable!("loopback has no device") };
    assert_eq!((nic.numa_node, nic.interrupt_cpus().to_string()), (Some(1), "6,15".to_owned()));
}

#[test]
fn a_hidden_sysfs_reads_as_plain_cpus_and_a_garbled_one_is_named() {
    let empty = tempfile::tempdir().unwrap();
    let allowed = "3-4".parse().unwrap();
    assert_eq!(shares(&Topology::read(empty.path(), &allowed).unwrap(), 2), "3 4");

    let machine = Machine::new(1, 2, 1);
    let refusal = || Topology::read(machine.root.path(), &allowed).unwrap_err().to_string();
    assert!(refusal().contains("(3-4) is online"));
    machine.write("cpu/online", "many");
    assert!(refusal().contains("cpu/online"));
}

#[test]
fn parties_split_a_host_by_socket_then_core_then_thread_then_in_rotation() {
    let large = Machine::new(2, 2, 2).topology();
    assert_eq!(shares(&large, 2), "0-1,4-5 2-3,6-7");
    assert_eq!(shares(&large, 3), "0,4 1,5 2-3,6-7");
    assert_eq!(shares(&large, 8), "0 4 1 5 2 6 3 7");
    assert_eq!(shares(&Machine::plain(2), 4), "0 1 0 1");
    assert_eq!(shares(&Machine::new(1, 8, 1).allowing("4-7"), 2), "4-5 6-7");
}

#[test]
fn free_space_is_known_for_a_folder_that_is_yet_to_be_made() {
    let folder = tempfile::tempdir().unwrap();
    assert!(free_disk_bytes(&folder.path().join("data/consenter")).unwrap() > 0);
    assert_eq!(free_disk_bytes("/proc/absent".as_ref()).unwrap(), 0);
}
