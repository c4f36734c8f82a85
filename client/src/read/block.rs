//! A verified block, and the transactions in it.

use std::fmt;
use std::sync::Arc;

use arma_wire::{Batch, BlockNumber, CertifiedHeader, Header, Network, PublicKey};

use crate::Proof;

/// A certified header with exactly the transactions that it orders, which may be none. It is cheap
/// to clone.
#[derive(Clone)]
pub struct Block {
    /// Its history has the block's config.
    pub(super) network: Arc<Network>,
    pub(super) certified: Arc<CertifiedHeader>,
    pub(super) batches: Vec<Batch>,
}

/// A transaction's place in the ledger. Positions compare in ledger order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    /// The block that holds it.
    pub block: BlockNumber,
    /// Within the block, from 0.
    pub index: u32,
}

/// One transaction of a [`Block`].
#[derive(Clone, Copy)]
pub struct Transaction<'a> {
    block: &'a Block,
    batch: &'a Batch,
    bytes: &'a [u8],
    index_in_block: u32,
    index_in_batch: u32,
}

impl Block {
    /// Its place in the ledger, from 1.
    pub fn number(&self) -> BlockNumber {
        self.header().number
    }

    /// In ledger order.
    pub fn transactions(&self) -> impl Iterator<Item = Transaction<'_>> {
        let mut count = 0;
        self.batches.iter().flat_map(move |batch| {
            let first = count;
            count += batch.header().count;
            (0..).zip(batch.transactions().iter()).map(move |(index_in_batch, bytes)| Transaction {
                block: self,
                batch,
                bytes,
                index_in_block: first + index_in_batch,
                index_in_batch,
            })
        })
    }

    /// What its certificate signs.
    #[cfg_attr(feature = "internals", visibility::make(pub))]
    pub(crate) fn header(&self) -> &Header {
        &self.certified.header
    }

    /// Empty if the reader asked for headers only.
    #[cfg_attr(feature = "internals", visibility::make(pub))]
    pub(crate) fn batches(&self) -> &[Batch] {
        &self.batches
    }
}

impl<'a> Transaction<'a> {
    /// The bytes that were submitted.
    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        self.block.network.payload_of(self.bytes)
    }

    /// Where it is in the ledger.
    #[inline]
    pub fn position(&self) -> Position {
        Position { block: self.block.number(), index: self.index_in_block }
    }

    /// The client whose signature the parties have checked. `None` on an unsigned network.
    ///
    /// Where `protocol.sampling` is set, a faulty primary can get a false signature past them.
    pub fn signer(&self) -> Option<PublicKey> {
        self.block.network.at(self.block.header().config)?.client_of(self.bytes)
    }

    /// A proof that it is at its position. This contacts nobody.
    pub fn prove(&self) -> Proof {
        let Block { network, certified, .. } = self.block;
        Proof(arma_wire::Proof::new(network, certified, self.batch, self.index_in_batch))
    }

    /// With its signature.
    #[cfg(feature = "internals")]
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The shard that ordered it.
    #[cfg(feature = "internals")]
    pub fn shard(&self) -> arma_wire::ShardId {
        self.batch.place().shard
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "block {}, index {}", self.block, self.index)
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "block {} of {} transactions", self.number(), self.transactions().count())
    }
}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\" at {}", self.payload().escape_ascii(), self.position())
    }
}
