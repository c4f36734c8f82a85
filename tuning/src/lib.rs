//! CPU topology, core maps and host checks.
//!
//! A [`Topology`] says which CPUs a process may use and how they are related. From it, a party's
//! [`CoreSettings`] and a [`Workload`], [`CoreMap::new`] gives each node a CPU. [`probe`] says
//! whether the host can run the executors that the map needs, and [`check`] what would slow them.
//!
//! A map that the operator has `written` is checked for `clashes`; without one, `automatic` makes it.
//! [`pin_this_thread`] is the one place where a thread is pinned.
//!
//! # Invariants
//!
//! - A map places every node, and only on CPUs that the process may use.
//! - A check changes no setting of the host. It names the remedy, for the operator to apply.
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
mod party_size;
mod threads;
mod topology;
mod workload;
mod written;

pub use core_map::{CoreMap, Origin};
pub use cpu_list::{Cpu, CpuList, CpuListError};
pub use disk::{DiskRoom, DiskSpeed, free_disk_bytes, is_tmpfs, nearest_existing};
pub use host::{HostError, probe};
pub use nic::Nic;
pub use party_size::{PartySize, verifiers_for};
pub use threads::{ThreadTimes, confine_this_thread, cpu_time, pin_this_thread};
pub use topology::{CpuInfo, Topology, TopologyError};
pub use workload::Workload;
pub use written::{CoreSettings, MapError};
