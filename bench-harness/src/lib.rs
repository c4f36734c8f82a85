//! Local clusters, load and audit: what `arma bench` does.
//!
//! [`run`] starts real processes or takes a running network, loads it, injects the planned
//! faults, and then reads every party's ledger to see that nothing was lost or repeated.

mod audit;
mod bitmap;
mod cluster;
mod error;
mod faults;
mod load;
mod plan;
mod report;
mod run;
mod session;
mod usage;
mod workload;

pub use error::Error;
pub use faults::ScriptedFault;
pub use plan::{Faults, Payloads, Plan, Rate, Setting, Target, Throwaway};
pub use report::{Audit, FaultReport, Host, Latency, Report, Schedule, Settings};
pub use run::{Progress, run};
