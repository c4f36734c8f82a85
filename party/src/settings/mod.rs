//! The tables of `party.toml` that are for the runtime. `[engine]` is in `arma-roles`, and `[cores]`
//! in `arma-tuning`.

mod links;
mod monitor;

pub use links::LinkLimits;
pub use monitor::MonitorSettings;
