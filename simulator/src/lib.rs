//! A seeded network, clock and disk around Arma's real state machines and real logs.
//!
//! A run has one thread and virtual time, and takes all its chance from one seed, so that seed
//! replays it exactly. Safety is checked at every step, and liveness once the faults stop.
//!
//! A test scripts its own faults:
//!
//! ```
//! use arma_simulator::{Setup, byzantine::Censor};
//!
//! let mut net = Setup::new(7).parties(4).primary_behaves(Censor::all()).start();
//! let tx = net.submit_to_all(b"sell 10");
//! net.run_for(net.inclusion_bound());
//! assert_eq!(net.times_ordered(&tx), 1);
//! ```
//!
//! [`run_seed`] draws the network, its load, its faults and its changes of config from the seed.
//!
//! `world` takes events from one agenda and gives them to processes, links and `client`s. Each
//! process's logs lie on a simulated `disk`. `check` sees all that nodes send and store, and trusts no
//! node's word. [`byzantine`] has one small file for each way to lie.
//!
//! # Invariants
//!
//! - Nothing in a run depends on the real clock, on threads, or on the order of a hash map.
//! - A link keeps its messages in order, and a power cut spares what was synced.
//!
//! This crate tests the `arma` command's engine and has no stable interface; applications use
//! `arma-client`.

pub mod byzantine;
mod check;
mod client;
mod dice;
mod disk;
mod edit;
mod random;
mod scheme;
mod setup;
mod simulation;
mod trace;
mod world;

pub use client::{Holder, Served, Trick};
pub use edit::Edit;
pub use random::{Summary, run_seed};
pub use setup::Setup;
pub use simulation::{Catch, Petition, Simulation, Transaction};
pub use world::{Costs, Sent, Target, Weather};
