//! The stages of a transaction's way through a party, whose delays the nodes report.

use std::time::Duration;

/// In the order in which a transaction meets them.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// At a router, from a frame's arrival until it is checked and passed on.
    Check,
    /// At a batcher, until the pool has room.
    Admit,
    /// From then until a batch here holds it.
    Batch,
    /// From then until that batch is synced, and its share leaves.
    Sync,
    /// From then until the batcher applies the block.
    Order,
    /// The last four together: from arrival at a batcher until the receipt.
    Receipt,
    /// At a consenter, from starting on a block until it is decided. It lies within `Order`.
    Decide,
    /// At an assembler, from a block's header until readers may have the block.
    Assemble,
    /// One write to a log, with its sync. The driver measures it.
    Write,
}

impl Stage {
    pub fn name(self) -> &'static str {
        match self {
            Self::Check => "check",
            Self::Admit => "admit",
            Self::Batch => "batch",
            Self::Sync => "sync",
            Self::Order => "order",
            Self::Receipt => "receipt",
            Self::Decide => "decide",
            Self::Assemble => "assemble",
            Self::Write => "write",
        }
    }
}

/// The time that so many transactions spent in one stage.
#[derive(Clone, Copy, Debug)]
pub struct Delay {
    pub stage: Stage,
    pub took: Duration,
    pub count: u64,
}
