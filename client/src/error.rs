//! Why a call failed.

use std::path::PathBuf;
use std::time::Duration;

use arma_wire::{BlockNumber, PartyId, PublicKey, Refusal};

use crate::Position;

/// Why a call failed. Text that came from a party has its control characters escaped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's message says what it and its fields mean")]
pub enum Error {
    #[error("cannot use {path:?}: {problem}")]
    #[non_exhaustive]
    File { path: PathBuf, problem: String },
    #[error(
        "unknown client: the key {0} is not among the network's clients.keys; use a client.key \
         that it lists, or have this one added with `arma reconfigure`"
    )]
    UnknownClient(PublicKey),
    #[error("the network has no party {0}")]
    NoSuchParty(PartyId),
    /// About one transaction, which will never be ordered. The others go on.
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the network turns this client away: {0}")]
    Rejected(String),
    /// What was under way may yet be ordered. Within the duplicate window it is safe to send again.
    #[error("gave up after {after:?} without progress: {state}")]
    #[non_exhaustive]
    TimedOut { after: Duration, state: String },
    #[error("no assembler could serve block {wanted}: {faults}")]
    #[non_exhaustive]
    Unreadable { wanted: BlockNumber, faults: String },
    #[error("block {wanted} is gone: the ledger has a size limit, and now starts at block {first}")]
    #[non_exhaustive]
    Gone { wanted: BlockNumber, first: BlockNumber },
    #[error("the ledger has no transaction at {0}")]
    NoSuchPosition(Position),
    #[error("the proof does not hold: {0}")]
    FalseProof(String),
    #[error("the operating system refused a socket or a thread: {0}")]
    System(String),
}

impl Error {
    pub(crate) fn system(error: std::io::Error) -> Self {
        Self::System(error.to_string())
    }
}
