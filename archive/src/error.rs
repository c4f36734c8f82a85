//! Why an archive cannot be written or read.

use std::fmt::Display;

use arma_wire::BlockNumber;

/// No text here holds a credential.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ArchiveError {
    #[error("the archive's URL {0}; write file:///some/folder or s3://bucket/prefix")]
    BadUrl(&'static str),
    #[error("the archive's store fails: {0}")]
    Store(String),
    /// The URL is a mistake.
    #[error("{url} is not this network's archive: {why}")]
    Foreign { url: String, why: String },
    #[error("the archive's object {name} is damaged or false: {fault}")]
    Damaged { name: String, fault: String },
    #[error("the archive lacks {name}, and with it blocks {first} to {last}")]
    Missing { name: String, first: BlockNumber, last: BlockNumber },
    #[error(
        "the archive has another block {0} than this party's ledger, as happens after `arma recover`; \
         set a new archive.url, and keep the old archive for the blocks before"
    )]
    OtherHistory(BlockNumber),
    #[error("{0}")]
    Party(String),
}

impl ArchiveError {
    pub(crate) fn damaged(name: &str, fault: impl Display) -> Self {
        Self::Damaged { name: name.to_owned(), fault: fault.to_string() }
    }
}
