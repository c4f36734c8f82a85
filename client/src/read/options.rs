//! What a reader reads, and from whom.

use super::Bookmark;
use arma_wire::HeaderHash;
use arma_wire::{BlockNumber, PartyId};
use arma_wire::{Network, ShardId};

/// By default a read goes from the first block to the newest, through any party that serves it.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct ReadOptions {
    pub(super) from: BlockNumber,
    pub(super) previous: Option<HeaderHash>,
    pub(super) skips_gone: bool,
    pub(super) party: Option<PartyId>,
    pub(super) preferred: Option<PartyId>,
    pub(super) follow: bool,
    pub(super) headers_only: bool,
    /// A bit for each shard that is left out.
    pub(super) unwanted: u128,
    pub(super) unknown_shard: Option<u16>,
    pub(super) threads: usize,
}

impl ReadOptions {
    /// The first block. To resume, give an earlier reader's [cursor](super::Reader::cursor).
    pub fn starting_at(self, from: BlockNumber) -> Self {
        Self { from, previous: None, ..self }
    }

    /// Start right after a block that was read before. The read fails with
    /// [`Diverged`](crate::Error::Diverged) if the network has lost that block in a disaster.
    pub fn after(self, Bookmark { block, hash }: Bookmark) -> Self {
        Self { from: block.next(), previous: Some(hash), ..self }
    }

    /// If the first block is [gone](crate::Error::Gone), start at the oldest that is kept. Once a
    /// block has been given, none is skipped.
    pub fn or_oldest(self) -> Self {
        Self { skips_gone: true, ..self }
    }

    /// Go on with new blocks, and wait out times when no assembler is up.
    pub fn follow(self, follow: bool) -> Self {
        Self { follow, ..self }
    }

    /// Start with this party, such as the nearest, and leave it if it fails, lies or stalls.
    pub fn prefer(self, party: PartyId) -> Self {
        Self { preferred: Some(party), ..self }
    }

    /// Read from this party's assemblers and no others.
    pub fn party(self, party: impl Into<Option<PartyId>>) -> Self {
        Self { party: party.into(), ..self }
    }

    /// Blocks come without their transactions.
    pub fn headers_only(self, headers_only: bool) -> Self {
        Self { headers_only, ..self }
    }

    /// Blocks come with the transactions of these shards alone, each verified and at its true position.
    pub fn shards(self, shards: impl IntoIterator<Item = u16>) -> Self {
        let wanted = Self { unwanted: u128::MAX, unknown_shard: None, ..self };
        shards.into_iter().fold(wanted, |options, shard| match 1u128.checked_shl(shard.into()) {
            Some(bit) => Self { unwanted: options.unwanted & !bit, ..options },
            None => Self { unknown_shard: Some(shard), ..options },
        })
    }

    /// Deal the shards to up to this many threads, each with a connection of its own, for a ledger that
    /// grows faster than one thread can verify it. The blocks are the same.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads, ..self }
    }

    pub(crate) fn without_skipping(self) -> Self {
        Self { skips_gone: false, ..self }
    }

    pub(crate) fn wants(&self, shard: ShardId) -> bool {
        !self.headers_only
            && self.unwanted.checked_shr(shard.0.into()).is_some_and(|bits| bits & 1 == 0)
    }

    /// A shard that was asked for, and that the network lacks.
    pub(super) fn stranger_to(&self, network: &Network) -> Option<u16> {
        let mut beyond =
            (network.config().shards..u128::BITS as u16).filter(|_| self.unwanted != 0);
        self.unknown_shard.or_else(|| beyond.find(|shard| self.unwanted >> shard & 1 == 0))
    }
}
