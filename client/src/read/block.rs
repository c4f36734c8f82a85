//! Turns a stream of headers and batches into verified blocks.

use std::sync::Arc;

use arma_wire::{Batch, BlockNumber, CertifiedHeader, ChainError, Header, HeaderHash, Network};

use crate::link::Fault;

/// A certified header with exactly the batches that it orders.
#[derive(Clone, Debug)]
pub struct Block {
    certified: Arc<CertifiedHeader>,
    batches: Vec<Batch>,
}

impl Block {
    pub fn number(&self) -> BlockNumber {
        self.header().number
    }

    pub fn header(&self) -> &Header {
        &self.certified.header
    }

    /// Empty if the reader asked for headers only.
    pub fn batches(&self) -> &[Batch] {
        &self.batches
    }

    /// In order, with their signatures. [`Network::payload_of`] takes those off.
    pub fn transactions(&self) -> impl Iterator<Item = &[u8]> {
        self.batches.iter().flat_map(|batch| batch.transactions().iter())
    }
}

pub(super) struct Chain {
    network: Arc<Network>,
    headers_only: bool,
    next: BlockNumber,
    /// Unknown for the first block of a read from the middle, which its certificate vouches for.
    previous: Option<HeaderHash>,
    partial: Option<Block>,
}

impl Chain {
    pub(super) fn new(network: Arc<Network>, from: BlockNumber, headers_only: bool) -> Self {
        let next = from.max(BlockNumber(1));
        let previous = (next.0 == 1).then(|| Header::genesis(&network).hash());
        Self { network, headers_only, next, previous, partial: None }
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
    ) -> Result<Option<Block>, Fault> {
        let (expected, found) = (self.next, certified.header.number);
        if self.is_mid_block() {
            return Err(Fault::lasting(format_args!("it left out a batch of block {expected}")));
        }
        if found != expected {
            return Err(Fault::lasting(ChainError::Gap { expected, found }));
        }
        if self.previous.is_some_and(|hash| hash != certified.header.previous) {
            return Err(Fault::lasting(ChainError::Unlinked(found)));
        }
        certified.verify(&self.network).map_err(Fault::lasting)?;
        Ok(self.finish_if_whole(Block { certified, batches: Vec::new() }))
    }

    pub(super) fn handle_batch(&mut self, batch: Batch) -> Result<Option<Block>, Fault> {
        let is_next = |block: &Block| block.header().batches[block.batches.len()].is_met_by(&batch);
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
        if !self.headers_only && block.batches.len() < block.header().batches.len() {
            self.partial = Some(block);
            return None;
        }
        (self.next, self.previous) = (self.next.next(), Some(block.header().hash()));
        Some(block)
    }
}
