//! Puts the roles of `arma-roles` on pinned cores, sockets and logs, and serves their figures.
//!
//! [`runtime::run`] takes a party's folder and runs its nodes until it is told to stop. While it runs,
//! the [`monitor`] answers `arma top` and Prometheus from a thread of its own. The runtime imports the
//! monitor, and never the other way round.
//!
//! # Invariants
//!
//! - No rule of the protocol lives here. The simulator replaces this whole crate.
//! - A core owns its nodes' state, sockets, buffers and logs. Cores share only mailboxes and counters.
//! - Nothing that a peer or a client does can block a core. Every queue to one has a bound.
//! - A failed write stops the node.
//!
//! This crate is a part of the `arma` command and has no stable interface; applications use
//! `arma-client`.

mod listen;
mod log_queue;
pub mod monitor;
pub mod runtime;

pub use log_queue::QueuedStderr;
