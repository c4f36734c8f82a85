//! Why a call failed.

use std::path::PathBuf;
use std::time::Duration;

use arma_wire::{BlockNumber, PartyId, PublicKey, Refusal};

/// Text that came from a party has its control characters escaped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot use {path:?}: {problem}")]
    File { path: PathBuf, problem: String },
    #[error(
        "unknown client: the key {0} is not among clients.keys in network.toml; \
         use a client.key that this network lists"
    )]
    UnknownClient(PublicKey),
    #[error("network.toml lists no party {0}")]
    NoSuchParty(PartyId),
    /// About one transaction, which was not sent. The submitter goes on.
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the network turns this client away: {0}")]
    Rejected(String),
    #[error("gave up after {after:?} without progress: {state}")]
    TimedOut { after: Duration, state: String },
    #[error("no assembler could serve block {wanted}: {faults}")]
    Unreadable { wanted: BlockNumber, faults: String },
    #[error("block {wanted} is gone: the ledger has a size limit, and now starts at block {first}")]
    Gone { wanted: BlockNumber, first: BlockNumber },
    #[error("the operating system refused a socket or a thread: {0}")]
    System(String),
}

impl Error {
    pub(crate) fn system(error: std::io::Error) -> Self {
        Self::System(error.to_string())
    }
}
