//! Hyperledger Fabric's ordering API, on top of Arma's engine.
//!
//! Each party runs a [`Gateway`], which is a client of that party's routers and assemblers:
//!
//! ```text
//! Broadcast ──► serve::broadcast ──► serve::courier ──frames──► routers
//! Deliver   ◄── serve::deliver   ◄── chain ◄──────────batches── assembler
//!                                      ▲
//!                                      └──signatures── the other parties' gateways
//! ```
//!
//! The engine knows of Fabric only through the validator that [`attach`] gives it.
//!
//! `gateway` starts the threads, `serve` and `chain` do the work, and all of them hold one `shared`.
//!
//! # Invariants
//!
//! - Every correct gateway makes the same Fabric block of the same ordered batch.
//! - A block is delivered only with a quorum's signatures.
//!
//! This crate is a part of the `arma` command and has no stable interface; applications use
//! `arma-client`.

mod block;
mod chain;
mod channel;
mod cpus;
mod der;
mod envelope;
mod error;
mod folder;
mod gateway;
mod keys;
mod link;
mod proto;
mod seats;
mod serve;
mod shared;
mod status;

pub use error::Error;
pub use folder::{ClientTls, FabricFolder, NewNetwork, Sources, attach};
pub use gateway::Gateway;
