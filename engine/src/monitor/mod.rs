//! What a running process tells about itself, and what follows from it.
//!
//! After each turn a core copies its node's [`Readings`] into that node's `gauges`, which no other
//! core writes. One thread, kept off the shards' CPUs, gathers them into a [`Snapshot`] when it is
//! asked over HTTP, and leaves its address in the party's data folder (`target`). Two snapshots
//! give an [`Activity`]: rates, shares of the CPUs, and the bottleneck.

mod activity;
mod bottleneck;
mod delays;
mod gauges;
mod http;
mod metrics;
mod service;
mod snapshot;
mod target;
mod usage;

pub use activity::Activity;
pub use bottleneck::{Bottleneck, Limit};
pub use delays::StageDelay;
pub use snapshot::{Kind, Snapshot};
pub use target::snapshots;
pub use usage::{CoreUse, NodeUse};

pub(crate) use gauges::{Gauges, Surroundings};
pub(crate) use service::{Monitor, Source, quietest_cpus};
pub(crate) use snapshot::CoreSnapshot;
