//! Arma's routers, batchers and assemblers, and the runtime that puts them on cores.
//!
//! Each role is a [`node::Node`]: a state machine with no socket, file or clock. The runtime
//! and the simulator drive the same ones.

pub mod assembler;
mod batcher;
mod consenter;
pub mod folder;
mod follow;
pub mod ledger;
#[doc(hidden)]
pub mod measure;
#[doc(hidden)]
pub mod monitor;
pub mod node;
mod router;
pub mod runtime;
mod settings;

pub use settings::Settings;
