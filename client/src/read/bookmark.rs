//! A reader's place in one particular history.

use std::fmt;
use std::str::FromStr;

use arma_wire::{BlockNumber, HeaderHash};

use crate::Error;

/// A block's number and hash. Store it with what you derive from the ledger, and resume with
/// [`ReadOptions::after`](crate::ReadOptions::after). `to_string` gives text that `parse` reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bookmark {
    pub(crate) block: BlockNumber,
    pub(crate) hash: HeaderHash,
}

impl Bookmark {
    /// The last block that was read.
    pub fn block(&self) -> BlockNumber {
        self.block
    }
}

impl fmt::Display for Bookmark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.block, self.hash)
    }
}

impl FromStr for Bookmark {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut hash = [0; 32];
        let (block, digits) = text.trim().split_once(':').ok_or(Error::BadBookmark)?;
        hex::decode_to_slice(digits, &mut hash).map_err(|_| Error::BadBookmark)?;
        let block = block.parse().map_err(|_| Error::BadBookmark)?;
        Ok(Self { block: BlockNumber(block), hash: HeaderHash(hash) })
    }
}
