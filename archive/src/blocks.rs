//! An archive's blocks in order, each verified.

use std::sync::Arc;

use arma_wire::frame::Limit;
use arma_wire::{BlockNumber, Header, ShardId};

use crate::object::Object;
use crate::{Archive, ArchiveError, Block, Result, layout};

pub struct Blocks {
    pub(crate) archive: Archive,
    pub(crate) object: Option<Object>,
    next: BlockNumber,
    pub(crate) previous: Option<Header>,
}

impl Blocks {
    pub fn new(archive: Archive, from: BlockNumber) -> Self {
        let next = from.max(BlockNumber(1));
        let previous = (next.0 == 1).then(|| Header::genesis(&archive.network));
        Self { archive, object: None, next, previous }
    }

    pub fn archive(&self) -> &Archive {
        &self.archive
    }

    pub fn cursor(&self) -> BlockNumber {
        self.next
    }

    /// The next block with the batches of the wanted shards. `None` if the archive ends before it, or starts later.
    pub fn read(&mut self, wants: impl Fn(ShardId) -> bool) -> Result<Option<Block>> {
        let number = self.next;
        if !self.object.as_ref().is_some_and(|object| object.holds(number)) {
            self.object = self.find_object()?;
        }
        let Some(object) = &mut self.object else { return Ok(None) };
        let certified = object.header(number, Limit::from_nodes(&self.archive.network).0)?;
        let config = certified.header.config;
        if config > self.archive.network.config_number() {
            self.archive.learn_configs()?;
        }
        let network = &self.archive.network;
        if config > network.config_number() {
            let step = layout::step(network.config_number().next());
            return Err(
                object.damaged(format_args!("block {number} needs {step}, which is absent"))
            );
        }
        let most_bytes = Limit::from_nodes(network).0;
        let linked = self.previous.as_ref().map_or(Ok(()), |it| certified.header.follows(it));
        certified.verify(network).and(linked).map_err(|fault| object.damaged(fault))?;

        let mut batches = Vec::new();
        let ordered = &certified.header.batches;
        let count = ordered.iter().rposition(|it| wants(it.shard)).map_or(0, |last| last + 1);
        for ordered in &ordered[..count] {
            if !wants(ordered.shard) {
                object.skip_batch(most_bytes)?;
                continue;
            }
            let batch = object.batch(most_bytes)?.filter(|batch| ordered.is_met_by(batch));
            let fault = format_args!(
                "a batch of shard {} is not the one that block {number} orders",
                ordered.shard
            );
            batches.push(batch.ok_or_else(|| object.damaged(fault))?);
        }
        if count == ordered.len() && !object.is_at_end_of_block() {
            return Err(object.damaged(format_args!("block {number} has bytes left over")));
        }
        (self.next, self.previous) = (number.next(), Some(certified.header.clone()));
        Ok(Some(Block { certified: Arc::new(certified), batches }))
    }

    fn find_object(&self) -> Result<Option<Object>> {
        let (archive, block) = (&self.archive, self.next);
        let following = if self.object.is_some() { archive.object_at(block)? } else { None };
        if let Some(object) =
            following.map_or_else(|| archive.object_with(block), |it| Ok(Some(it)))?
        {
            return Ok(Some(object));
        }
        match layout::object_after(&archive.store, block)? {
            // It may have been written since the first look.
            Some(later) if block >= archive.first => {
                archive.object_with(block)?.map(Some).ok_or(ArchiveError::Missing {
                    name: layout::object(block),
                    first: block,
                    last: later.minus(1),
                })
            }
            _ => Ok(None),
        }
    }
}
