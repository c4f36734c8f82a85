//! Arma's routers, batchers, consenters and assemblers, and the runtime that puts them on cores.
//!
//! Each role is a [`node::Node`]: a state machine with no socket, file or clock. The runtime
//! and the simulator drive the same ones.
//!
//! This crate is a part of the `arma` command and has no stable interface; applications use
//! `arma-client`.

mod assembler;
mod batcher;
mod consenter;
pub mod folder;
mod follow;
pub mod ledger;
pub mod measure;
pub mod monitor;
pub mod node;
mod router;
pub mod runtime;
mod settings;

pub use settings::Settings;
