//! Arma's four roles, each as a state machine with no socket, file, clock or thread.
//!
//! ```text
//! client ──frame──► router ──parcel──► batcher ──share──► consenter
//!                                        │ ▲                 │
//!                                  batch │ └─────header──────┤
//!                                        ▼                   │
//! reader ◄──────────block─────────── assembler ◄───header────┘
//! ```
//!
//! A driver gives a node its inputs and the time, and carries out what the node leaves in its
//! outbox. `arma-engine` does so with real sockets and logs, and `arma-simulator` with seeded ones.
//! `docs/protocol.md` has the rules, and `docs/glossary.md` the words.
//!
//! Imports run one way, from the top of this table to the bottom:
//!
//! | Modules | Hold |
//! |---|---|
//! | `start` | The one function that makes a node of any role |
//! | `router`, `batcher`, `consenter`, `assembler` | The roles. None imports another |
//! | `member`, `follow`, `frames` | What roles share: configs, fetching, and clients' frames |
//! | [`node`], `settings` | The contract with the driver |
//!
//! # Invariants
//!
//! - Equal inputs give equal outputs. Randomness comes only from the seed in [`node::Start`], and no
//!   map is walked in the order of a hash.
//! - Any message between nodes may be lost, repeated or late, so each role sends again or fetches
//!   what it needs.
//! - A share or a vote leaves only after what it attests is synced.
//! - Every queue has a bound, and each call does a bounded amount of work.
//!
//! This crate is a part of the `arma` command and has no stable interface; applications use
//! `arma-client`.

mod assembler;
mod batcher;
mod consenter;
mod follow;
mod frames;
mod member;
pub mod node;
mod router;
mod settings;
mod start;

pub use assembler::{first_block_in, most_unread, note_starting_after};
pub use batcher::{measure, note_at_block};
pub use consenter::judge_journal;
pub use settings::Settings;
pub use start::{start, vouch};
