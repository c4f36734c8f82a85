//! One assembler's blocks.

use std::ops::RangeInclusive;

use arma_roles::first_block_in;
use arma_roles::node::LogId;
use arma_wire::{Batch, BlockNumber, CertifiedHeader, NodeId, OrderedBatch, Role, ShardId};

use super::{LedgerError, PartyData, StoredLog};

#[derive(Debug)]
pub struct Ledger<'a> {
    data: &'a PartyData<'a>,
    pub(super) headers: &'a StoredLog,
    first: BlockNumber,
    shares_logs: bool,
}

impl<'a> Ledger<'a> {
    pub(super) fn new(
        data: &'a PartyData<'a>,
        headers: &'a StoredLog,
    ) -> Result<Self, LedgerError> {
        let first = match (&headers.recovered.note, headers.damage().first()) {
            (Some(note), _) => first_block_in(note).ok_or_else(|| LedgerError::Missing {
                folder: headers.dir().to_owned(),
                what: "a note that this arma can read".to_owned(),
            })?,
            // The note may be what is damaged, and then blocks would seem to be missing.
            (None, Some(damage)) if headers.keys().is_some_and(|keys| *keys.start() > 1) => {
                return Err(damage.clone().into());
            }
            (None, _) => BlockNumber(1),
        };
        let node = NodeId { party: data.folder.party(), role: headers.role() };
        let shares_logs = data.folder.settings().shares_logs(data.folder.network(), node);
        Ok(Self { data, headers, first: first.max(BlockNumber(1)), shares_logs })
    }

    pub fn assembler(&self) -> Role {
        self.headers.role()
    }

    /// The blocks that it should hold whole. `None` if there are none.
    pub fn blocks(&self) -> Option<RangeInclusive<BlockNumber>> {
        let last = BlockNumber(*self.headers.keys()?.end());
        (self.first <= last).then_some(self.first..=last)
    }

    /// Well-formed, and otherwise unchecked.
    pub fn header(&self, block: BlockNumber) -> Result<CertifiedHeader, LedgerError> {
        self.headers.header(block).map_err(|fault| fault.in_block(block))
    }

    /// Those of [`Self::blocks`], in order, one at a time.
    pub fn headers(&self) -> impl Iterator<Item = Result<CertifiedHeader, LedgerError>> {
        let numbers = self.blocks().into_iter().flat_map(|all| all.start().0..=all.end().0);
        numbers.map(|number| self.header(BlockNumber(number)))
    }

    /// The stored batch, checked against its id and its digest.
    pub fn batch(&self, ordered: &OrderedBatch) -> Result<Batch, LedgerError> {
        let OrderedBatch { shard, height, id, .. } = *ordered;
        let Some(log) = self.batch_log(shard) else {
            let folder = self.data.folder.log_dir(self.keeper_of(shard), LogId::Batches(shard));
            return Err(LedgerError::Missing {
                folder,
                what: format!("the batch at height {height}"),
            });
        };
        let batch = log.batch(height)?;
        let fault = if batch.id() != id {
            format!("is {:.16}, and the header orders {id:.16}", batch.id())
        } else if !batch.is_intact() {
            "does not match its digest".to_owned()
        } else {
            return Ok(batch);
        };
        Err(log.wrong(height.0, format!("the batch of shard {shard} at height {height} {fault}")))
    }

    /// Where it takes this shard's batches from.
    pub fn batch_log(&self, shard: ShardId) -> Option<&'a StoredLog> {
        self.data.log(self.keeper_of(shard), LogId::Batches(shard))
    }

    fn keeper_of(&self, shard: ShardId) -> Role {
        if self.shares_logs { Role::Batcher(shard) } else { self.assembler() }
    }
}
