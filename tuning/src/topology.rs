//! The host's CPUs and what they share, as sysfs reports it.
//!
//! Containers and small virtual machines often hide parts of sysfs. What is hidden reads as the
//! simplest case: one socket, one NUMA node, one L3 cache and no SMT.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::thread::{CpuSet, sched_getaffinity};
use serde::Serialize;

use crate::{Cpu, CpuList};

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
    /// The scheduler keeps other work off it (`isolcpus`).
    pub isolated: bool,
    /// It is in this process's affinity mask.
    pub allowed: bool,
}

impl CpuInfo {
    /// No process starts with an isolated CPU in its mask, but any may pin a thread there.
    pub(crate) fn is_usable(&self) -> bool {
        self.allowed || self.isolated
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    cpus: Vec<CpuInfo>,
}

impl Topology {
    /// Call it before pinning the calling thread, whose mask it takes for the process's.
    pub fn of_this_host() -> Result<Self, TopologyError> {
        let mask = sched_getaffinity(None).map_err(|e| TopologyError::Affinity(e.into()))?;
        let allowed = (0..CpuSet::MAX_CPU).filter(|cpu| mask.is_set(*cpu)).map(Cpu).collect();
        Self::read(Path::new("/sys"), &allowed)
    }

    pub fn read(sysfs: &Path, allowed: &CpuList) -> Result<Self, TopologyError> {
        let root = sysfs.join("devices/system/cpu");
        let online = read_list(&root.join("online"))?.unwrap_or_else(|| allowed.clone());
        let isolated = read_list(&root.join("isolated"))?.unwrap_or_default();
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
                isolated: isolated.contains(&cpu),
                allowed: allowed.contains(&cpu),
            });
        }
        if !cpus.iter().any(|info| info.allowed) {
            return Err(TopologyError::NoCpu(allowed.clone()));
        }
        Ok(Self { cpus })
    }

    /// Every online CPU, by number.
    pub fn cpus(&self) -> &[CpuInfo] {
        &self.cpus
    }

    pub fn allowed(&self) -> CpuList {
        self.cpus.iter().filter(|info| info.allowed).map(|info| info.cpu).collect()
    }

    /// Splits the allowed CPUs among parties that share the host: whole neighbouring cores if there
    /// are enough, else single threads, else one CPU each in rotation. No share is empty.
    pub fn split(&self, parties: usize) -> Vec<CpuList> {
        let mut units = self.cores_of(&self.allowed());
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
    pub(crate) fn cores_of(&self, cpus: &CpuList) -> Vec<Vec<Cpu>> {
        let mut cores = BTreeMap::<_, Vec<Cpu>>::new();
        for info in self.cpus.iter().filter(|info| cpus.contains(&info.cpu)) {
            let place = (info.socket, info.numa_node, info.l3_group, info.core);
            cores.entry(place).or_default().push(info.cpu);
        }
        cores.into_values().collect()
    }
}

fn lowest(cpus: Option<CpuList>) -> Option<Cpu> {
    cpus?.iter().copied().min()
}

fn read_numa_nodes(root: &Path) -> Result<BTreeMap<Cpu, usize>, TopologyError> {
    let mut nodes = BTreeMap::new();
    for (node, folder) in numbered_folders(root, "node") {
        let cpus = read_list(&folder.join("cpulist"))?.unwrap_or_default();
        nodes.extend(cpus.iter().map(|cpu| (*cpu, node)));
    }
    Ok(nodes)
}

fn read_l3_group(caches: &Path) -> Result<Option<CpuList>, TopologyError> {
    for (_, cache) in numbered_folders(caches, "index") {
        if read_text(&cache.join("level"))?.as_deref() == Some("3") {
            return read_list(&cache.join("shared_cpu_list"));
        }
    }
    Ok(None)
}

fn numbered_folders(parent: &Path, prefix: &str) -> impl Iterator<Item = (usize, PathBuf)> {
    fs::read_dir(parent).into_iter().flatten().flatten().filter_map(move |entry| {
        let number = entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok()?;
        Some((number, entry.path()))
    })
}

fn read_list(path: &Path) -> Result<Option<CpuList>, TopologyError> {
    // A kernel that never allocated a mask prints it as "(null)".
    let text = read_text(path)?.filter(|text| !text.is_empty() && text != "(null)");
    text.map(|text| text.parse().map_err(|error| unreadable(path, &error))).transpose()
}

fn read_text(path: &Path) -> Result<Option<String>, TopologyError> {
    use io::ErrorKind::{NotFound, PermissionDenied};
    match fs::read_to_string(path) {
        Ok(text) => Ok(Some(text.trim().to_owned())),
        Err(error) if matches!(error.kind(), NotFound | PermissionDenied) => Ok(None),
        Err(error) => Err(unreadable(path, &error)),
    }
}

fn unreadable(path: &Path, cause: &dyn std::error::Error) -> TopologyError {
    TopologyError::Sysfs { path: path.to_owned(), cause: cause.to_string() }
}
