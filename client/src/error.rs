//! Why a call failed.

use std::panic::{AssertUnwindSafe, catch_unwind};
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
    #[error("the network has no shard {0}; shards count from 0")]
    NoSuchShard(u16),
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
    /// What was derived from that block, and perhaps from some before it, no longer holds.
    #[error(
        "block {0}, as this reader saw it, is no longer in the ledger: the network was recovered from an earlier state"
    )]
    Diverged(BlockNumber),
    /// It is `transient` if the store fails, and not if the archive is damaged or another network's.
    #[error("{problem}")]
    #[non_exhaustive]
    Archive { problem: String, transient: bool },
    #[error("a bookmark is a block's number, a colon, and 64 hex digits")]
    BadBookmark,
    #[error("the ledger has no transaction at {0}")]
    NoSuchPosition(Position),
    #[error("the proof does not hold: {0}")]
    FalseProof(String),
    #[error("{0:?} is no name for a session; use 1 to 64 bytes, with no control character")]
    BadSessionName(String),
    #[error("this network takes no sessions, as {0}")]
    NoSessions(&'static str),
    #[error(
        "this network takes no sessions yet; once every party runs release 0.2.0 or later, run `arma upgrade` on one"
    )]
    NotUpgraded,
    #[error(
        "there is no room for session {0:?}: a key may have 1,024 in a shard, and 4 if the shard is crowded; close one"
    )]
    TooManySessions(String),
    /// What was under way may have been ordered before that. The new holder knows how much.
    #[error("session {0:?} is fenced: another holder has opened it since")]
    Fenced(String),
    #[error(
        "a new config ended session {name:?}, as it refuses a run: {reason}; open the session again to learn how far it got"
    )]
    #[non_exhaustive]
    RunRefused { name: String, reason: Refusal },
    #[error("the operating system refused a socket or a thread: {0}")]
    System(String),
    /// One of the library's threads has panicked.
    #[error("a bug in the Arma library: {0}")]
    Internal(String),
}

impl Error {
    /// For the work of a thread, which others would otherwise wait for without end.
    #[cfg_attr(feature = "internals", visibility::make(pub))]
    pub(crate) fn catching<T>(work: impl FnOnce() -> T) -> Result<T, Self> {
        catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            Self::Internal(
                text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic").to_owned(),
            )
        })
    }

    pub(crate) fn system(error: std::io::Error) -> Self {
        Self::System(error.to_string())
    }
}
