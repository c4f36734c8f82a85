use arma_tuning::check::{Finding, Level, Subject, script};

use crate::machine::Machine;
use crate::party::Setup;

/// Those that come from the made-up host, and not from the process that runs the test.
fn findings(machine: &Machine, setup: &Setup) -> Vec<Finding> {
    let topology = machine.topology();
    let map = setup.try_map(&topology).unwrap();
    let subject = Subject {
        root: machine.root.path(),
        topology: &topology,
        map: Some(&map),
        signed: setup.config.clients.signed,
        open_files: 1,
        data_dirs: Vec::new(),
        time_disks: false,
    };
    let is_made_up = |it: &Finding| !["io_uring", "memlock", "open files"].contains(&it.check);
    subject.findings().into_iter().filter(is_made_up).collect()
}

/// Each file, as an untuned host has it and as a tuned one does.
const FILES: [(&str, &str, &str); 7] = [
    ("sys/kernel/mm/transparent_hugepage/enabled", "madvise [never]", "[madvise] never"),
    ("sys/devices/system/cpu/cpu1/cpufreq/scaling_governor", "powersave", "performance"),
    ("proc/sys/kernel/numa_balancing", "1", "0"),
    ("proc/sys/net/ipv4/tcp_rmem", "4096\t131072\t6291456", "4096\t131072\t16777216"),
    ("proc/sys/net/ipv4/tcp_wmem", "4096\t16384\t33554432", "4096\t16384\t33554432"),
    ("proc/sys/net/core/somaxconn", "128", "4096"),
    ("proc/cpuinfo", "flags\t: fpu aes avx", "flags\t: aes avx2 pclmulqdq"),
];

#[test]
fn an_untuned_host_gets_a_remedy_for_each_finding_and_a_tuned_one_none() {
    let machine = Machine::with_caches(2, 10, 1, 1);
    FILES.iter().for_each(|(file, untuned, _)| machine.write_at(file, untuned));
    machine.add_nic(0, "0-9");
    let untuned = findings(&machine, &Setup::new(2));
    let warned = untuned.iter().filter(|it| it.level == Level::Warn && it.remedy.is_some());
    assert_eq!(
        Vec::from_iter(warned.map(|finding| finding.check)).join(", "),
        "huge pages, numa, cpu features, governor, network size, socket buffers, backlog, interrupts"
    );
    let script = script(&untuned);
    assert_eq!(
        Vec::from_iter(script.lines().filter(|line| !line.is_empty() && !line.starts_with('#'))),
        [
            "echo madvise > /sys/kernel/mm/transparent_hugepage/enabled",
            "sysctl -w kernel.numa_balancing=0",
            "echo performance > /sys/devices/system/cpu/cpu1/cpufreq/scaling_governor",
            "sysctl -w net.ipv4.tcp_rmem='4096 131072 16777216'",
            "sysctl -w net.core.somaxconn=4096",
            "echo 0 > /proc/irq/101/smp_affinity_list",
            "echo 5 > /proc/irq/102/smp_affinity_list",
            "echo 6 > /proc/irq/107/smp_affinity_list",
        ]
    );

    FILES.iter().for_each(|(file, _, tuned)| machine.write_at(file, tuned));
    machine.add_nic(0, "0,0,0,0,0,0,0,0,0,0");
    let tuned = findings(&machine, &Setup::new(2));
    // No setting of the host gives a network more shards.
    let left = tuned.iter().filter(|finding| finding.level != Level::Ok);
    assert_eq!(Vec::from_iter(left.map(|finding| finding.check)), ["network size"]);
}

#[test]
fn what_a_host_hides_is_unknown_and_not_fine() {
    let found = findings(&Machine::new(1, 8, 1), &Setup::new(2));
    assert!(
        found
            .iter()
            .all(|it| it.level == Level::Unknown || ["cores", "network size"].contains(&it.check)),
        "{found:#?}"
    );
}

#[test]
fn idle_cores_beside_too_few_routers_are_pointed_out_when_transactions_are_signed() {
    let level = |routers| {
        let found = findings(&Machine::new(1, 16, 1), &Setup::new(2).signed().routers(routers));
        found.iter().find(|finding| finding.check == "routers").unwrap().level
    };
    assert_eq!([1, 8].map(level), [Level::Warn, Level::Ok]);
}

#[test]
fn a_line_break_in_a_finding_cannot_become_a_command() {
    let finding = Finding::from_message("disk", Level::Fail, "a\necho b; c\necho d");
    assert!(script(&[finding]).lines().all(|line| line.is_empty() || line.starts_with('#')));
}
