//! Shares and complaints in, certified headers out.
//!
//! [`Consensus`] tallies what batchers send, and runs one instance of Malachite's Tendermint
//! core for each block. It starts one only when there is something to order or others have
//! started it, so an idle network decides nothing.
//!
//! It does no I/O. The caller journals what [`Output`] says, and brings it the headers that
//! were decided without it.
//!
//! `tally` turns shares and complaints into complete sets, and `rules` makes the next header from
//! those. `rotation` says who proposes it, `relay` takes shares there, and `bft` has Malachite agree on it. `signatures` verifies
//! each signature once, and `journal` has the records that a restart replays. `early` holds the messages of
//! blocks that are not started. `patience` limits how long a proposer may take, and `calls` how often one
//! party may start a block.
//!
//! # Invariants
//!
//! - A header follows from the last header, its sets and its time alone, so every voter can build it again.
//! - No step is signed for two values. `guard` checks that apart from Malachite.
//!
//! This crate is a part of the `arma` command and has no stable interface; applications use
//! `arma-client`.

mod bft;
mod calls;
mod consensus;
mod early;
mod guard;
mod journal;
mod patience;
mod relay;
mod rotation;
mod rules;
mod signatures;
mod tally;

pub use consensus::{Consensus, Output};
pub use journal::{Record, Resumed, Step, Wait};
pub use signatures::claims_in;
