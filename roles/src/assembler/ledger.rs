//! The assembled blocks: their header log, its extent, and the newest of them in memory.

use std::collections::VecDeque;
use std::sync::Arc;

use arma_wire::archive::{Archivable, Malformed};
use arma_wire::log::Recovered;
use arma_wire::units::Size;
use arma_wire::{Batch, BlockNumber, CertifiedHeader, Header, Network, NodeId};

use super::extent::Extent;
use crate::follow::HeaderStore;
use crate::node::{LogId, Outbox, Ticket, Write};

/// The newest blocks stay in memory for readers that are a little behind.
const RECENT_BYTES: usize = 32 << 20;
const RECENT_BLOCKS: usize = 1024;
/// No more blocks are written while this many wait for the disk.
const UNSYNCED_BLOCKS: usize = 256;

pub(super) struct Block {
    pub(super) certified: Arc<CertifiedHeader>,
    pub(super) batches: Vec<Batch>,
}

impl Block {
    fn size_bytes(&self) -> usize {
        self.batches.iter().map(|batch| batch.archive().len()).sum()
    }
}

pub(super) struct Ledger {
    limit: Option<Size>,
    /// What readers are told, and what will be once the log is synced.
    pub(super) extent: Extent,
    pub(super) newest: Header,
    written_extent: Extent,
    pub(super) written: Header,
    unsynced: VecDeque<(Ticket, Block, Option<Extent>)>,
    recent: VecDeque<Block>,
    recent_bytes: usize,
    pub(super) headers: HeaderStore,
    /// The log's last header is damaged, so nothing is known until another party gives this one.
    pub(super) lost_head: Option<BlockNumber>,
}

impl Ledger {
    pub(super) fn open(
        network: &Network,
        own: NodeId,
        log: &Recovered,
        limit: Option<Size>,
    ) -> Result<Self, Malformed> {
        let mut headers =
            HeaderStore::new(own, LogId::Headers, |r| CertifiedHeader::from_archive(r).ok());
        let mut newest = Header::genesis(network);
        if let Some(record) = log.last_records.last() {
            let certified = CertifiedHeader::from_archive(record)?;
            newest = certified.header.clone();
            headers.publish(Arc::new(certified));
        }
        let mut extent = log.note.as_deref().map_or(Ok(Extent::default()), Extent::from_archive)?;
        let last_key = log.keys.as_ref().map(|keys| BlockNumber(*keys.end()));
        let lost_head = last_key.filter(|_| log.last_records.is_empty());
        // A crash came between the note of a skip and its header.
        if lost_head.is_none() && extent.first_block() > newest.number.next() {
            extent = Extent::starting_after(&newest);
        }
        Ok(Self {
            limit,
            written_extent: extent.clone(),
            extent,
            written: newest.clone(),
            newest,
            unsynced: VecDeque::new(),
            recent: VecDeque::new(),
            recent_bytes: 0,
            headers,
            lost_head,
        })
    }

    pub(super) fn has_room(&self) -> bool {
        self.unsynced.len() < UNSYNCED_BLOCKS
            && self.unsynced.iter().map(|(_, block, _)| block.size_bytes()).sum::<usize>()
                < RECENT_BYTES
    }

    /// Writes the header of a block whose batches are synced.
    pub(super) fn append(&mut self, block: Block, out: &mut Outbox) {
        let header = &block.certified.header;
        let changed = self.limit.is_some_and(|limit| self.written_extent.grow(header, limit));
        self.write(block, changed, out);
    }

    /// Goes on from this header, without its batches. Unless it is the lost head, whose batches
    /// were synced before it, the ledger starts again after it.
    pub(super) fn skip_to(&mut self, certified: Arc<CertifiedHeader>, out: &mut Outbox) {
        let number = certified.header.number;
        if self.lost_head.take() == Some(number) {
            let records = vec![certified.as_ref().to_archive().into()];
            out.write(LogId::Headers, Write::Mend { first: number.0, records });
            (self.written, self.newest) = (certified.header.clone(), certified.header.clone());
            return self.headers.publish(certified);
        }
        self.written_extent = Extent::starting_after(&certified.header);
        self.write(Block { certified, batches: Vec::new() }, true, out);
    }

    fn write(&mut self, block: Block, with_extent: bool, out: &mut Outbox) {
        let extent = with_extent.then(|| self.written_extent.clone());
        if let Some(extent) = &extent {
            out.note(LogId::Headers, extent.to_archive());
        }
        self.written = block.certified.header.clone();
        let record = block.certified.as_ref().to_archive().into();
        let ticket = out.append(LogId::Headers, self.written.number.0, record);
        self.unsynced.push_back((ticket, block, extent));
    }

    /// Shows readers what is now durable. Says whether the ledger's start has moved.
    pub(super) fn handle_synced(&mut self, synced: Ticket, out: &mut Outbox) -> bool {
        let first_block = self.extent.first_block();
        while let Some((_, block, extent)) = self.unsynced.pop_front_if(|(t, ..)| *t <= synced) {
            if block.certified.header.number != self.newest.number.next() {
                self.forget_recent(BlockNumber(u64::MAX));
            }
            extent.into_iter().for_each(|extent| self.extent = extent);
            self.newest = block.certified.header.clone();
            self.headers.publish(block.certified.clone());
            self.recent_bytes += block.size_bytes();
            self.recent.push_back(block);
        }
        let has_moved = self.extent.first_block() != first_block;
        if has_moved {
            // The block before the first stays, for it may be the last that the log holds.
            out.write(LogId::Headers, Write::Prune { below: self.extent.first_block().minus(1).0 });
        }
        has_moved
    }

    pub(super) fn recent(&self, number: BlockNumber) -> Option<&Block> {
        let index = number.0.checked_sub(self.recent.front()?.certified.header.number.0)?;
        self.recent.get(usize::try_from(index).ok()?)
    }

    /// Drops from memory the blocks below `wanted_from`, and any that there is no room for.
    pub(super) fn forget_recent(&mut self, wanted_from: BlockNumber) {
        while let Some(oldest) = self.recent.front()
            && (oldest.certified.header.number < wanted_from
                || (self.recent_bytes > RECENT_BYTES && self.recent.len() > 1)
                || self.recent.len() > RECENT_BLOCKS)
        {
            self.recent_bytes -= oldest.size_bytes();
            self.recent.pop_front();
        }
    }
}
