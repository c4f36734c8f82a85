//! CPU topology, core maps and host checks.
//!
//! A [`Topology`] says which CPUs a process may use and how they are related. From it, a party's
//! [`CoreSettings`] and a [`Workload`], [`CoreMap::new`] gives each node a CPU. [`probe`] says
//! whether the host can run the executors that the map needs.

mod automatic;
mod core_map;
mod cpu_list;
mod host;
mod topology;
mod workload;
mod written;

pub use core_map::{CoreMap, Origin};
pub use cpu_list::{Cpu, CpuList, CpuListError};
pub use host::{HostError, free_disk_bytes, probe};
pub use topology::{CpuInfo, Topology, TopologyError};
pub use workload::Workload;
pub use written::{CoreSettings, MapError};
