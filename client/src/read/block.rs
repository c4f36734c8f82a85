//! A verified block, and the transactions in it.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use arma_wire::{Batch, BlockNumber, CertifiedHeader, Header, Item, Network, PublicKey};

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
    item: Item<'a>,
    index_in_block: u32,
    index_in_batch: u32,
}

impl Block {
    /// Its place in the ledger, from 1.
    pub fn number(&self) -> BlockNumber {
        self.header().number
    }

    /// The place right after this block.
    pub fn bookmark(&self) -> super::Bookmark {
        super::Bookmark { block: self.number(), hash: self.header().hash() }
    }

    /// When it was proposed. All parties agree on it, and it rises strictly from block to block.
    /// `None` for a block from before the network's upgrade from release 0.1.0.
    pub fn time(&self) -> Option<SystemTime> {
        self.header().time().map(SystemTime::from)
    }

    /// In ledger order, without those of any shards that the read leaves out.
    pub fn transactions(&self) -> impl Iterator<Item = Transaction<'_>> {
        let (mut count, mut present) = (0, self.batches.iter().peekable());
        let placed = self.header().batches.iter().filter_map(move |ordered| {
            count += ordered.count;
            Some((
                count - ordered.count,
                present.next_if(|batch| batch.place().shard == ordered.shard)?,
            ))
        });
        placed.flat_map(move |(first, batch)| {
            (0..).zip(batch.items()).map(move |(index_in_batch, item)| Transaction {
                block: self,
                batch,
                item,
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

    /// Those that the reader asked for.
    #[cfg_attr(feature = "internals", visibility::make(pub))]
    pub(crate) fn batches(&self) -> &[Batch] {
        &self.batches
    }
}

impl<'a> Transaction<'a> {
    /// The bytes that were submitted.
    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        self.item.payload(&self.block.network)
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
        self.item.signer(self.block.network.at(self.block.header().config)?)
    }

    /// The name of its session, if it was sent in one.
    pub fn session(&self) -> Option<&'a str> {
        self.item.in_session().map(|(name, _)| name)
    }

    /// Its number in its session, from 1.
    pub fn number(&self) -> Option<u64> {
        self.item.in_session().map(|(_, number)| number)
    }

    /// A proof that it is at its position. This contacts nobody.
    pub fn prove(&self) -> Proof {
        let Block { network, certified, .. } = self.block;
        Proof(arma_wire::Proof::new(network, certified, self.batch, self.index_in_batch))
    }

    /// With its signature, unless its run has that.
    #[cfg(feature = "internals")]
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.item.bytes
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
