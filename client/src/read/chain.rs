//! Turns a stream of headers and batches into verified blocks.

use std::sync::Arc;

use arma_wire::OrderedBatch;
use arma_wire::{Batch, BlockNumber, CertifiedHeader, ChainError, Header, HeaderHash, Network};

use super::Block;
use super::ReadOptions;
use crate::link::Fault;

pub(super) struct Chain {
    options: ReadOptions,
    next: BlockNumber,
    /// Unknown for the first block of a read from the middle, which its certificate vouches for.
    previous: Option<HeaderHash>,
    partial: Option<Block>,
    /// An assembler has just shown a certified header that follows another block.
    pub(super) met_other_history: bool,
}

impl Chain {
    pub(super) fn new(network: &Network, options: &ReadOptions) -> Self {
        let next = options.from.max(BlockNumber(1));
        let previous =
            options.previous.or_else(|| (next.0 == 1).then(|| Header::genesis(network).hash()));
        Self { options: *options, next, previous, partial: None, met_other_history: false }
    }

    /// The block that the next one must follow, if its hash is known.
    pub(super) fn last_seen(&self) -> Option<BlockNumber> {
        self.previous.map(|_| self.next.minus(1))
    }

    pub(super) fn next(&self) -> BlockNumber {
        self.next
    }

    pub(super) fn is_mid_block(&self) -> bool {
        self.partial.is_some()
    }

    pub(super) fn drop_partial(&mut self) {
        self.partial = None;
    }

    pub(super) fn handle_header(
        &mut self,
        certified: Arc<CertifiedHeader>,
        network: Arc<Network>,
    ) -> Result<Option<Block>, Fault> {
        let (expected, found) = (self.next, certified.header.number);
        if self.is_mid_block() {
            return Err(Fault::lasting(format_args!("it left out a batch of block {expected}")));
        }
        if found != expected {
            return Err(Fault::lasting(ChainError::Gap { expected, found }));
        }
        certified.verify(&network).map_err(Fault::lasting)?;
        self.met_other_history =
            self.previous.is_some_and(|hash| hash != certified.header.previous);
        if self.met_other_history {
            return Err(Fault::lasting(ChainError::Unlinked(found)));
        }
        Ok(self.finish_if_whole(Block { network, certified, batches: Vec::new() }))
    }

    pub(super) fn handle_batch(&mut self, batch: Batch) -> Result<Option<Block>, Fault> {
        let options = self.options;
        let is_next =
            |block: &Block| next_wanted(block, &options).is_some_and(|it| it.is_met_by(&batch));
        let Some(mut block) = self.partial.take().filter(is_next) else {
            return Err(Fault::lasting(format_args!(
                "it sent a batch that block {} does not order",
                self.next
            )));
        };
        block.batches.push(batch);
        Ok(self.finish_if_whole(block))
    }

    fn finish_if_whole(&mut self, block: Block) -> Option<Block> {
        if next_wanted(&block, &self.options).is_some() {
            self.partial = Some(block);
            return None;
        }
        (self.next, self.previous) = (self.next.next(), Some(block.header().hash()));
        Some(block)
    }
}

fn next_wanted<'a>(block: &'a Block, options: &ReadOptions) -> Option<&'a OrderedBatch> {
    block.header().batches.iter().filter(|it| options.wants(it.shard)).nth(block.batches.len())
}
