//! The tables of `party.toml` that are for the runtime. `[engine]` is in `arma-roles`, and `[cores]`
//! in `arma-tuning`.

mod archive;
mod links;
mod monitor;

pub use archive::ArchiveSettings;
pub use links::LinkLimits;
pub use monitor::MonitorSettings;
