//! A made-up host's sysfs and procfs.

use std::fs;

use arma_tuning::{Cpu, CpuList, Topology};
use tempfile::TempDir;

pub(crate) struct Machine {
    pub(crate) root: TempDir,
    cpus: usize,
}

impl Machine {
    /// Each socket is a NUMA node with two L3 caches. As on x86, every core's first thread is
    /// numbered before any core's second.
    pub(crate) fn new(sockets: usize, cores_per_socket: usize, threads: usize) -> Self {
        Self::with_caches(sockets, cores_per_socket, threads, 2)
    }

    /// With this many L3 caches in each socket.
    pub(crate) fn with_caches(
        sockets: usize,
        cores_per_socket: usize,
        threads: usize,
        caches: usize,
    ) -> Self {
        let cores = sockets * cores_per_socket;
        let machine = Self { root: TempDir::new().unwrap(), cpus: cores * threads };
        let socket = |cpu: usize| cpu % cores / cores_per_socket;
        let l3 = |cpu: usize| (socket(cpu), cpu % cores_per_socket * caches / cores_per_socket);
        let those = |alike: &dyn Fn(usize) -> bool| -> String {
            (0..machine.cpus).filter(|cpu| alike(*cpu)).map(Cpu).collect::<CpuList>().to_string()
        };
        machine.write("cpu/online", &those(&|_| true));
        machine.write("cpu/isolated", "");
        for cpu in 0..machine.cpus {
            let write = |file, text: &str| machine.write(&format!("cpu/cpu{cpu}/{file}"), text);
            write("topology/physical_package_id", &socket(cpu).to_string());
            write("topology/thread_siblings_list", &those(&|other| other % cores == cpu % cores));
            write("cache/index0/level", "1");
            write("cache/index0/shared_cpu_list", &cpu.to_string());
            write("cache/index3/level", "3");
            write("cache/index3/shared_cpu_list", &those(&|other| l3(other) == l3(cpu)));
        }
        for node in 0..sockets {
            machine.write(&format!("node/node{node}/cpulist"), &those(&|cpu| socket(cpu) == node));
        }
        machine
    }

    /// One socket, and no SMT.
    pub(crate) fn plain(cpus: usize) -> Topology {
        Self::with_caches(1, cpus, 1, 1).topology()
    }

    pub(crate) fn write(&self, file: &str, text: &str) {
        self.write_at(&format!("sys/devices/system/{file}"), text);
    }

    /// A card with an interrupt on each of `cpus`, numbered from 100.
    pub(crate) fn add_nic(&self, numa_node: usize, cpus: &str) {
        self.write_at("sys/class/net/eth0/device/numa_node", &numa_node.to_string());
        for (number, cpu) in (100..).zip(cpus.parse::<CpuList>().unwrap().iter()) {
            self.write_at(&format!("sys/class/net/eth0/device/msi_irqs/{number}"), "msix");
            self.write_at(&format!("proc/irq/{number}/effective_affinity_list"), &cpu.to_string());
        }
    }

    pub(crate) fn write_at(&self, file: &str, text: &str) {
        let path = self.root.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
    }

    pub(crate) fn topology(&self) -> Topology {
        self.allowing(&format!("0-{}", self.cpus - 1))
    }

    pub(crate) fn allowing(&self, cpus: &str) -> Topology {
        Topology::read(self.root.path(), &cpus.parse().unwrap()).unwrap()
    }
}
