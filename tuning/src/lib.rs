//! CPU topology, core maps and host checks.
//!
//! A [`Topology`] says which CPUs a process may use and how they are related. From it, a party's
//! [`CoreSettings`] and a [`Workload`], [`CoreMap::new`] gives each node a CPU. [`probe`] says
//! whether the host can run the executors that the map needs, and [`check`] what would slow them.
//!
//! This crate is a part of the `arma` command and has no stable interface; applications use
//! `arma-client`.

mod automatic;
pub mod check;
mod clashes;
mod core_map;
mod cpu_list;
mod disk;
mod host;
mod kernel_files;
mod nic;
mod threads;
mod topology;
mod workload;
mod written;

pub use core_map::{CoreMap, Origin};
pub use cpu_list::{Cpu, CpuList, CpuListError};
pub use disk::{DiskSpeed, free_disk_bytes, is_tmpfs, nearest_existing};
pub use host::{HostError, probe};
pub use nic::Nic;
pub use threads::{ThreadTimes, cpu_time, pin_this_thread};
pub use topology::{CpuInfo, Topology, TopologyError};
pub use workload::Workload;
pub use written::{CoreSettings, MapError};
