//! Submits transactions to an Arma network and reads its verified ledger.
//!
//! ```no_run
//! use arma_client::{Client, ReadOptions, SubmitOptions};
//!
//! let client = Client::open("net/client")?;
//! let options = SubmitOptions { until_ordered: true, ..SubmitOptions::default() };
//! let mut submitter = client.submitter(options, |event| println!("{event:?}"))?;
//! submitter.submit(1, b"sell 10")?;
//! submitter.finish()?;
//!
//! for block in client.reader(ReadOptions::default())? {
//!     for transaction in block?.transactions() {
//!         println!("{:?}", client.network().payload_of(transaction));
//!     }
//! }
//! # Ok::<(), arma_client::Error>(())
//! ```

mod client;
mod error;
mod link;
mod links;
mod read;
mod status;
mod submit;

pub use client::Client;
pub use error::Error;
pub use read::{Block, ReadOptions, Reader};
pub use status::{NetworkStatus, PartyStatus};
pub use submit::{Event, Position, SubmitOptions, Submitter, Summary};
