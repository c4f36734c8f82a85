//! Local clusters, load and audit: what `arma bench` does.
//!
//! [`run`] starts real processes or takes a running network, loads it, injects the planned
//! faults, and then reads every party's ledger to see that nothing was lost or repeated.
//! [`sweep`] makes many such runs, and [`Comparison`] sets two sets of them side by side.
//! [`ceiling`] and [`roles`] measure the parts, with no cluster. [`tune`] searches for the best
//! settings, and [`size`] works out what a party needs for a rate.
//!
//! A run's `supervisor` watches the `cluster` and the `load` from the calling thread, and strikes the
//! `faults`. The `workload` derives each transaction from its sequence number, so the `audit` can
//! compare every byte without having stored any.
//!
//! # Invariants
//!
//! - A figure counts only if the run's audit has passed.
//! - A run leaves no process behind, and no folder unless it is told to keep one.
//!
//! This crate is a part of the `arma` command and has no stable interface; applications use
//! `arma-client`.

mod audit;
mod bitmap;
mod ceiling;
mod cluster;
mod error;
mod faults;
mod host;
mod load;
mod plan;
mod progress;
mod report;
mod results;
mod roles;
mod run;
mod sample_network;
mod sizing;
mod spread;
mod supervisor;
mod sweep;
mod threads;
mod tune;
mod usage;
mod workload;

pub use ceiling::{Ceiling, CeilingPlan, Floor, Limits, Resource, Step, ceiling};
pub use error::Error;
pub use faults::ScriptedFault;
pub use host::Host;
pub use plan::{Crowd, Faults, Payloads, Plan, Rate, Setting, Surge, Target, Throwaway};
pub use progress::Progress;
pub use report::{Audit, CrowdReport, FaultReport, Latency, Report, Schedule, Settings, Traced};
pub use results::{Compared, Comparison, Figure, Repeated, Results};
pub use roles::{ConsensusBytes, RoleCost, Roles, RolesPlan, TwoCores, roles};
pub use run::{repeat, run};
pub use sample_network::SampleNetwork;
pub use sizing::{Bound, Costs, Needs, PLANNED_LOAD, RoleNeed, Sizing, SizingPlan, size};
pub use spread::Spread;
pub use sweep::{Curve, Point, Sweep, SweepPlan, sweep};
pub use threads::{GeneratorUse, ThreadUse};
pub use tune::{Candidate, Entries, Run, Trial, TunePlan, Tuning, tune};
