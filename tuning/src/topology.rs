//! The host's CPUs and what they share, as sysfs reports it.
//!
//! Containers and small virtual machines often hide parts of sysfs. What is hidden reads as the
//! simplest case: one socket, one NUMA node, one L3 cache and no SMT.

use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use rustix::thread::{CpuSet, sched_getaffinity};
use serde::Serialize;

use crate::kernel_files::{hint, numbered, read_list, read_text};
use crate::{Cpu, CpuList, Nic};

#[derive(Debug, thiserror::Error)]
pub enum TopologyError {
    #[error("cannot read the CPU topology from {path:?}: {cause}")]
    Sysfs { path: PathBuf, cause: String },
    #[error("cannot learn which CPUs this process may use: {0}")]
    Affinity(io::Error),
    #[error("none of the CPUs that this process may use ({0}) is online")]
    NoCpu(CpuList),
}

/// One online CPU. A group of CPUs is named by its lowest member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct CpuInfo {
    pub cpu: Cpu,
    pub socket: usize,
    pub numa_node: usize,
    pub l3_group: Cpu,
    /// The physical core, which SMT siblings share.
    pub core: Cpu,
    /// The scheduler keeps other work off it (`isolcpus`, `nohz_full`, or an isolated cpuset).
    pub isolated: bool,
    /// It is in this process's affinity mask.
    pub allowed: bool,
    /// Its cgroup lets this process move there.
    pub in_cpuset: bool,
    /// Some of a network card's interrupts go to it.
    pub takes_interrupts: bool,
}

impl CpuInfo {
    /// No process starts with an isolated CPU in its mask, but it may pin a thread there.
    pub(crate) fn is_usable(&self) -> bool {
        self.allowed || (self.isolated && self.in_cpuset)
    }
}

/// Some or all of the CPUs of one physical core.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Core {
    /// Never empty.
    pub(crate) cpus: Vec<Cpu>,
    pub(crate) socket: usize,
    pub(crate) numa_node: usize,
    pub(crate) l3_group: Cpu,
    /// On any of its CPUs.
    pub(crate) takes_interrupts: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    cpus: Vec<CpuInfo>,
    nics: Vec<Nic>,
    quota_cpus: Option<usize>,
}

impl Topology {
    /// Call it before pinning the calling thread, whose mask it takes for the process's.
    pub fn of_this_host() -> Result<Self, TopologyError> {
        let mask = sched_getaffinity(None).map_err(|e| TopologyError::Affinity(e.into()))?;
        let allowed = (0..CpuSet::MAX_CPU).filter(|cpu| mask.is_set(*cpu)).map(Cpu).collect();
        Self::read(Path::new("/"), &allowed)
    }

    /// `top` holds `sys` and `proc`.
    pub fn read(top: &Path, allowed: &CpuList) -> Result<Self, TopologyError> {
        let (sysfs, nics, cpuset) = (top.join("sys"), Nic::read_all(top), read_cpuset(top));
        let interrupted = Vec::from_iter(nics.iter().map(Nic::interrupt_cpus));
        let root = sysfs.join("devices/system/cpu");
        let online = read_list(&root.join("online"))?.unwrap_or_else(|| allowed.clone());
        let lists = [
            root.join("isolated"),
            root.join("nohz_full"),
            sysfs.join("fs/cgroup/cpuset.cpus.isolated"),
        ];
        let isolated = lists
            .iter()
            .filter_map(|list| read_list(list).transpose())
            .collect::<Result<Vec<_>, _>>()?;
        let numa_nodes = read_numa_nodes(&sysfs.join("devices/system/node"))?;
        let mut cpus = Vec::new();
        for &cpu in online.iter() {
            let folder = root.join(format!("cpu{cpu}"));
            // Some platforms report the socket as -1.
            let socket = read_text(&folder.join("topology/physical_package_id"))?;
            let siblings = read_list(&folder.join("topology/thread_siblings_list"))?;
            cpus.push(CpuInfo {
                cpu,
                socket: socket.and_then(|id| id.parse().ok()).unwrap_or(0),
                numa_node: numa_nodes.get(&cpu).copied().unwrap_or(0),
                l3_group: lowest(read_l3_group(&folder.join("cache"))?).unwrap_or(Cpu(0)),
                core: lowest(siblings).unwrap_or(cpu),
                isolated: isolated.iter().any(|list| list.contains(&cpu)),
                allowed: allowed.contains(&cpu),
                in_cpuset: cpuset.as_ref().is_none_or(|cpus| cpus.contains(&cpu)),
                takes_interrupts: interrupted.iter().any(|cpus| cpus.contains(&cpu)),
            });
        }
        if !cpus.iter().any(|info| info.allowed) {
            return Err(TopologyError::NoCpu(allowed.clone()));
        }
        Ok(Self { cpus, nics, quota_cpus: read_quota(top) })
    }

    /// Every online CPU, by number.
    pub fn cpus(&self) -> &[CpuInfo] {
        &self.cpus
    }

    pub fn info(&self, cpu: Cpu) -> Option<&CpuInfo> {
        self.cpus.iter().find(|info| info.cpu == cpu)
    }

    /// The fastest first.
    pub fn nics(&self) -> &[Nic] {
        &self.nics
    }

    pub(crate) fn nic_with(&self, address: std::net::IpAddr) -> Option<&Nic> {
        self.nics
            .iter()
            .rev()
            .filter(|nic| nic.fit_for(address).is_some())
            .max_by_key(|nic| nic.fit_for(address))
    }

    /// How many CPUs the cgroup's quota of time keeps busy, if it has one. More executors than that
    /// would all be stopped together once it is used up.
    pub(crate) fn quota_cpus(&self) -> Option<usize> {
        self.quota_cpus
    }

    /// The allowed CPUs, or a CPU of as many cores as the quota keeps busy.
    pub(crate) fn affordable(&self) -> CpuList {
        let allowed = self.allowed();
        let Some(quota) = self.quota_cpus.filter(|quota| *quota < allowed.len()) else {
            return allowed;
        };
        let cores = self.cores_of(&allowed);
        let by_use = cores
            .iter()
            .flat_map(|core| core.cpus.first())
            .chain(cores.iter().flat_map(|core| &core.cpus[1..]));
        BTreeSet::from_iter(by_use.take(quota).copied()).into_iter().collect()
    }

    /// The CPUs that a written map may name.
    pub(crate) fn usable(&self) -> CpuList {
        self.cpus.iter().filter(|info| info.is_usable()).map(|info| info.cpu).collect()
    }

    pub fn allowed(&self) -> CpuList {
        self.cpus.iter().filter(|info| info.allowed).map(|info| info.cpu).collect()
    }

    /// Splits the allowed CPUs among parties that share the host: whole neighbouring cores if there
    /// are enough, else single threads, else one CPU each in rotation. No share is empty.
    pub fn split(&self, parties: usize) -> Vec<CpuList> {
        let mut units =
            Vec::from_iter(self.cores_of(&self.allowed()).into_iter().map(|it| it.cpus));
        if units.len() < parties {
            units = units.into_iter().flatten().map(|cpu| vec![cpu]).collect();
        }
        let count = units.len();
        let share = |party: usize| {
            let mut cpus = if count < parties {
                units[party % count].clone()
            } else {
                units[party * count / parties..(party + 1) * count / parties].concat()
            };
            cpus.sort_unstable();
            CpuList::from_iter(cpus)
        };
        (0..parties).map(share).collect()
    }

    /// The given CPUs by physical core, with cores that share memory and cache side by side.
    pub(crate) fn cores_of(&self, cpus: &CpuList) -> Vec<Core> {
        let mut cores = BTreeMap::new();
        for info in self.cpus.iter().filter(|info| cpus.contains(&info.cpu)) {
            let CpuInfo { socket, numa_node, l3_group, core, .. } = *info;
            let takes_interrupts =
                self.cpus.iter().any(|it| it.core == core && it.takes_interrupts);
            let blank = Core { cpus: Vec::new(), socket, numa_node, l3_group, takes_interrupts };
            cores.entry((socket, numa_node, l3_group, core)).or_insert(blank).cpus.push(info.cpu);
        }
        cores.into_values().collect()
    }
}

fn lowest(cpus: Option<CpuList>) -> Option<Cpu> {
    cpus?.iter().copied().min()
}

/// The CPUs of this process's cgroup, in either version of the hierarchy.
fn read_cpuset(top: &Path) -> Option<CpuList> {
    let groups: String = hint(&top.join("proc/self/cgroup"))?;
    let versions = [(":cpuset:/", "cpuset", "effective_cpus"), ("0::/", "", "cpus.effective")];
    versions.into_iter().find_map(|(mark, mount, file)| {
        let (_, group) = groups.lines().find_map(|line| line.split_once(mark))?;
        let mount = top.join("sys/fs/cgroup").join(mount);
        // A group without the controller has its parent's CPUs.
        let within = |group| hint(&mount.join(group).join(format!("cpuset.{file}")));
        Path::new(group).ancestors().find_map(within)
    })
}

/// The tightest `cpu.max` of this process's cgroup and those above it.
fn read_quota(top: &Path) -> Option<usize> {
    let groups: String = hint(&top.join("proc/self/cgroup"))?;
    let group = groups.lines().find_map(|line| line.strip_prefix("0::/"))?;
    let quota_of = |group: &Path| {
        let text: String = hint(&top.join("sys/fs/cgroup").join(group).join("cpu.max"))?;
        let (time, period) = text.split_once(' ')?;
        Some(time.parse::<usize>().ok()?.checked_div(period.parse().ok()?)?.max(1))
    };
    Path::new(group).ancestors().filter_map(quota_of).min()
}

fn read_numa_nodes(root: &Path) -> Result<BTreeMap<Cpu, usize>, TopologyError> {
    let mut nodes = BTreeMap::new();
    for (node, folder) in numbered(root, "node") {
        let cpus = read_list(&folder.join("cpulist"))?.unwrap_or_default();
        nodes.extend(cpus.iter().map(|cpu| (*cpu, node)));
    }
    Ok(nodes)
}

fn read_l3_group(caches: &Path) -> Result<Option<CpuList>, TopologyError> {
    for (_, cache) in numbered(caches, "index") {
        if read_text(&cache.join("level"))?.as_deref() == Some("3") {
            return read_list(&cache.join("shared_cpu_list"));
        }
    }
    Ok(None)
}
