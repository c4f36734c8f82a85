//! Submits transactions to an Arma network, and reads its verified ledger.
//!
//! ```no_run
//! use arma_client::{Client, ReadOptions, SubmitOptions};
//!
//! let client = Client::open("net/client")?;
//! let sender = client.sender(SubmitOptions::default())?;
//! println!("ordered at {:?}", sender.send(b"sell 10")?.ordered()?);
//!
//! for block in client.reader(ReadOptions::default())? {
//!     for transaction in block?.transactions() {
//!         println!("{}: {:?}", transaction.position(), transaction.payload());
//!     }
//! }
//! # Ok::<(), arma_client::Error>(())
//! ```
//!
//! The same in async code. The library has threads of its own, so any runtime will do.
//!
//! ```no_run
//! # use arma_client::{Client, Error, ReadOptions, SubmitOptions};
//! async fn trade(client: &Client) -> Result<(), Error> {
//!     let sender = client.sender(SubmitOptions::default())?;
//!     sender.send_async(b"sell 10").await?.ordered_async().await?;
//!
//!     let mut blocks = client.reader(ReadOptions::default().follow(true))?.into_stream()?;
//!     while let Some(block) = blocks.next().await {
//!         println!("{} transactions", block?.transactions().count());
//!     }
//!     Ok(())
//! }
//! ```
//!
//! | To | Use |
//! |---|---|
//! | Have payloads ordered as they were sent, each exactly once, also through a crash | [`Sessions`] |
//! | Send from many threads or tasks, and wait for single transactions | [`Sender`] |
//! | Send as much as one thread can | [`Submitter`] |
//! | Read blocks | [`Reader`], or [`BlockStream`] in async code |
//! | Keep an application's state up with the ledger, and restart it quickly | [`Replica`] |
//! | Show a third party that a transaction was ordered | [`Proof`] |
//!
//! The `archive` feature adds `Client::with_archive`, for history that the parties have dropped.
//! The `internals` feature is for Arma's own tools. What it adds may change in any release.
//!
//! # Inside
//!
//! `submit` cuts transactions into frames, sends each to every party, and adds up the answers and
//! receipts. `send` puts a queue for many callers in front of it, and `session` queues that become runs.
//! `read` streams blocks from one
//! assembler at a time. Both drive `links` from a `poller`, and take new configs from `configs`.
//!
//! - No party's word counts alone. It takes F+1 that agree, or a quorum's signatures.
//! - What a party sends takes bounded memory and work, and a bad message costs it only its link.
//! - A frame gets a later `since` only once the ledger shows that it was not ordered.

#![warn(missing_docs)]

mod client;
mod configs;
mod error;
mod health;
mod link;
mod links;
mod poller;
mod proof;
mod read;
#[cfg(feature = "internals")]
mod reconfigure;
mod replica;
mod send;
mod session;
mod status;
mod submit;
mod waiting;

pub use arma_wire::{BlockNumber, ConfigNumber, KeyError, PartyId, PublicKey, Refusal, Term};

pub use client::Client;
pub use error::Error;
pub use proof::{Inclusion, Proof};
pub use read::{Block, BlockStream, Bookmark, Position, ReadOptions, Reader, Transaction};
pub use replica::{Replica, ReplicaOptions, Service};
pub use send::{Receipt, Sender};
pub use session::{Session, SessionInfo, SessionReceipt, Sessions};
pub use status::{NetworkStatus, PartyState, PartyStatus};
#[cfg(feature = "internals")]
pub use submit::SubmitterGroup;
pub use submit::{Event, SubmitOptions, Submitter, Summary};
#[cfg(feature = "internals")]
pub use {health::PartyHealth, session::longest_session_payload};
