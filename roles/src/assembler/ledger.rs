//! The assembled blocks: their header log, its extent, and the newest of them in memory.

use std::collections::VecDeque;
use std::sync::Arc;

use arma_wire::archive::{Archivable, Malformed};
use arma_wire::health::ArchiveHealth;
use arma_wire::log::Records;
use arma_wire::log::Recovered;
use arma_wire::units::Size;
use arma_wire::{Batch, BlockNumber, CertifiedHeader, Header, Network, NodeId};

use super::extent::{Extent, Needed};
use super::trim::Trim;
use crate::follow::{BEYOND_ALL, HeaderStore};
use crate::node::{Archived, LogId, Outbox, Ticket, Write};
use crate::settings::Settings;

/// The newest blocks stay in memory for readers that are a little behind.
const RECENT_BLOCKS: usize = 1024;
/// No more blocks are written while this many wait for the disk. Their headers all stay in memory.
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
    archived: Option<Archived>,
    /// What readers are told.
    pub(super) extent: Extent,
    pub(super) newest: Header,
    /// What the log is sure to have. Pruning goes by these, here and at other nodes.
    pub(super) synced_extent: Extent,
    pub(super) synced_block: BlockNumber,
    unsynced: VecDeque<(Ticket, BlockNumber)>,
    unsynced_extents: VecDeque<(Ticket, Extent)>,
    cache_bytes: usize,
    trim: Option<Trim>,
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
        settings: &Settings,
    ) -> Result<Self, Malformed> {
        let limit = settings.ledger_size;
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
        let is_oversized = limit.is_some_and(|limit| extent.is_oversized(&newest, limit));
        Ok(Self {
            limit,
            archived: None,
            trim: is_oversized.then(|| Trim::between(extent.first_block(), newest.number)),
            unsynced_extents: VecDeque::new(),
            synced_extent: extent.clone(),
            extent,
            synced_block: newest.number,
            newest,
            cache_bytes: settings.reader_cache.bytes(),
            unsynced: VecDeque::new(),
            recent: VecDeque::new(),
            recent_bytes: 0,
            headers,
            lost_head,
        })
    }

    pub(super) fn has_room(&self) -> bool {
        self.unsynced.len() < UNSYNCED_BLOCKS
    }

    /// Shows a block whose batches are synced, and writes its header. Readers need the blocks from `held` on.
    pub(super) fn append(&mut self, block: Block, held: BlockNumber, out: &mut Outbox) {
        let (header, kept) = (&block.certified.header, self.kept_from());
        if self.limit.is_some_and(|limit| self.extent.grow(header, limit, Needed { held, kept })) {
            self.write_extent(out);
        }
        self.write(block, out);
    }

    pub(super) fn awaits_archive(&self) -> bool {
        self.extent.first_block() <= self.newest.number && self.kept_from() < self.newest.number
    }

    /// The oldest block that the archive needs.
    fn kept_from(&self) -> BlockNumber {
        self.archived
            .map_or(BEYOND_ALL, |it| if it.is_confirmed { it.block } else { BlockNumber(0) })
    }

    /// It prunes at once, as a full disk brings no new block.
    pub(super) fn handle_archived(
        &mut self,
        archived: Archived,
        held: BlockNumber,
        out: &mut Outbox,
    ) {
        self.archived = Some(archived);
        let needed = Needed { held, kept: self.kept_from() };
        if self.limit.is_some_and(|limit| self.extent.shrink(&self.newest, limit, needed)) {
            self.write_extent(out);
        }
    }

    pub(super) fn archive_health(&self) -> Option<ArchiveHealth> {
        let Archived { block, total_bytes, is_failing, .. } = self.archived?;
        Some(ArchiveHealth {
            block,
            backlog_bytes: self.newest.total_bytes.saturating_sub(total_bytes),
            is_failing,
        })
    }

    pub(super) fn poll(&mut self, out: &mut Outbox) {
        let kept = self.kept_from();
        let is_due = |trim: &mut Trim| {
            trim.poll(out) && trim.best.as_ref().is_none_or(|it| it.number < kept)
        };
        let cut = self.trim.take_if(is_due).and_then(|trim| trim.best);
        if cut.is_some_and(|header| self.extent.start_after(&header)) {
            self.write_extent(out);
        }
    }

    pub(super) fn handle_read(&mut self, ticket: Ticket, run: Records, out: &mut Outbox) {
        match self.trim.as_mut().filter(|trim| trim.awaits(ticket)).zip(self.limit) {
            Some((trim, limit)) => trim.handle_read(&run, &self.newest, limit),
            None => self.headers.handle_read(ticket, run, out),
        }
    }

    /// Goes on from this header, without its batches. Unless it is the lost head, whose batches
    /// were synced before it, the ledger starts again after it.
    pub(super) fn skip_to(&mut self, certified: Arc<CertifiedHeader>, out: &mut Outbox) {
        let number = certified.header.number;
        if self.lost_head.take() == Some(number) {
            let records = vec![certified.as_ref().to_archive().into()];
            out.write(LogId::Headers, Write::Mend { first: number.0, records });
            (self.synced_block, self.newest) = (number, certified.header.clone());
            return self.headers.publish(certified);
        }
        self.extent = Extent::starting_after(&certified.header);
        self.write_extent(out);
        self.forget_recent(BlockNumber(u64::MAX));
        self.write(Block { certified, batches: Vec::new() }, out);
    }

    fn write_extent(&mut self, out: &mut Outbox) {
        let ticket = out.note(LogId::Headers, self.extent.to_archive());
        self.unsynced_extents.push_back((ticket, self.extent.clone()));
    }

    fn write(&mut self, block: Block, out: &mut Outbox) {
        self.newest = block.certified.header.clone();
        let record = block.certified.as_ref().to_archive().into();
        self.unsynced.push_back((
            out.append(LogId::Headers, self.newest.number.0, record),
            self.newest.number,
        ));
        self.headers.publish(block.certified.clone());
        self.recent_bytes += block.size_bytes();
        self.recent.push_back(block);
    }

    /// A new start counts only together with the header that was written after it, if there is one.
    pub(super) fn handle_synced(&mut self, synced: Ticket) {
        while let Some((_, block)) = self.unsynced.pop_front_if(|(it, _)| *it <= synced) {
            self.synced_block = block;
        }
        let counts = |(it, extent): &mut (Ticket, Extent)| {
            *it <= synced && extent.first_block() <= self.synced_block.next()
        };
        while let Some((_, extent)) = self.unsynced_extents.pop_front_if(counts) {
            self.synced_extent = extent;
        }
    }

    pub(super) fn recent(&self, number: BlockNumber) -> Option<&Block> {
        let index = number.0.checked_sub(self.recent.front()?.certified.header.number.0)?;
        self.recent.get(usize::try_from(index).ok()?)
    }

    /// Drops from memory the blocks below `wanted_from`, and any that there is no room for.
    pub(super) fn forget_recent(&mut self, wanted_from: BlockNumber) {
        while let Some(oldest) = self.recent.front()
            && (oldest.certified.header.number < wanted_from
                || (self.recent_bytes > self.cache_bytes && self.recent.len() > 1)
                || self.recent.len() > RECENT_BLOCKS)
        {
            self.recent_bytes -= oldest.size_bytes();
            self.recent.pop_front();
        }
    }
}
