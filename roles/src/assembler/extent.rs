//! Where the ledger starts, and how that moves under a size limit.

use arma_wire::archive::Archivable;
use arma_wire::units::Size;
use arma_wire::{BlockNumber, Header, Height, ShardId};
use rkyv::{Archive, Deserialize, Serialize};

/// The start moves in steps of this fraction of the limit.
const STEPS: u64 = 16;
/// Each header and each batch may be a write of its own, which is padded to a disk block.
const PADDING_BYTES: u64 = 4096;

/// Readers may keep a ledger a quarter over its limit, or this much if it is small.
const LEAST_SLACK_BYTES: u64 = 16 << 20;

/// A ledger that waits for its archive would otherwise note cuts without end.
const MOST_CUTS: usize = 128;

/// The oldest blocks that are still wanted.
#[derive(Clone, Copy)]
pub(super) struct Needed {
    /// By a reader, which may keep the ledger somewhat over its limit.
    pub(super) held: BlockNumber,
    /// By the archive, however large the ledger grows.
    pub(super) kept: BlockNumber,
}

/// The ledger as of one block, at which it may later be cut.
#[derive(Clone, Debug, Default, PartialEq, Archive, Serialize, Deserialize)]
struct Cut {
    block: BlockNumber,
    disk_bytes: u64,
    heights: Vec<Height>,
}

impl Cut {
    fn after(header: &Header) -> Self {
        let heights: Vec<_> = header.shards.iter().map(|shard| shard.height).collect();
        let writes = header.number.0 + heights.iter().map(|height| height.0).sum::<u64>();
        let disk_bytes = header.total_bytes + writes * PADDING_BYTES;
        Self { block: header.number, disk_bytes, heights }
    }
}

/// The note in the header log.
#[derive(Clone, Debug, Default, PartialEq, Archive, Serialize, Deserialize)]
pub(super) struct Extent {
    /// The ledger starts after this.
    start: Cut,
    later: Vec<Cut>,
}

impl Extent {
    pub(super) fn starting_after(header: &Header) -> Self {
        Self { start: Cut::after(header), later: Vec::new() }
    }

    pub(super) fn first_block(&self) -> BlockNumber {
        self.start.block.next()
    }

    pub(super) fn first_height(&self, shard: ShardId) -> Height {
        self.start.heights.get(shard.index()).copied().unwrap_or_default().next()
    }

    /// Takes in the newest block, and says whether anything changed.
    pub(super) fn grow(&mut self, header: &Header, limit: Size, needed: Needed) -> bool {
        let (end, last) = (Cut::after(header), self.later.last().unwrap_or(&self.start));
        if end.disk_bytes.saturating_sub(last.disk_bytes) < limit.0 / STEPS {
            return false;
        }
        self.shrink(header, limit, needed);
        if self.later.len() >= MOST_CUTS {
            let gap = |at: &usize| self.later[at + 1].disk_bytes - self.later[at - 1].disk_bytes;
            let crowded = (1..self.later.len() - 1).min_by_key(gap).unwrap_or(0);
            self.later.remove(crowded);
        }
        self.later.push(end);
        true
    }

    /// Says whether the start moved. What is kept is never less than the limit.
    pub(super) fn shrink(&mut self, newest: &Header, limit: Size, needed: Needed) -> bool {
        let slack = (limit.0 / 4).max(LEAST_SLACK_BYTES).min(limit.0.saturating_mul(4));
        let end = Cut::after(newest);
        let may_start = |cut: &&Cut| {
            let least =
                if cut.block < needed.held { limit.0 } else { limit.0.saturating_add(slack) };
            cut.block < needed.kept && end.disk_bytes.saturating_sub(cut.disk_bytes) >= least
        };
        let count = self.later.iter().take_while(may_start).count();
        self.later.drain(..count).next_back().map(|cut| self.start = cut).is_some()
    }

    /// Whether it keeps far more than the limit, as when that was set or lowered since the last run.
    pub(super) fn is_oversized(&self, newest: &Header, limit: Size) -> bool {
        let kept = Cut::after(newest).disk_bytes.saturating_sub(self.start.disk_bytes);
        kept > limit.0.saturating_add(limit.0 / STEPS * 2)
    }

    /// Whether a ledger that starts after `header` still keeps the limit.
    pub(super) fn may_start_after(header: &Header, newest: &Header, limit: Size) -> bool {
        Cut::after(newest).disk_bytes.saturating_sub(Cut::after(header).disk_bytes) >= limit.0
    }

    /// Says whether that is later than its start was.
    pub(super) fn start_after(&mut self, header: &Header) -> bool {
        let is_later = header.number > self.start.block;
        if is_later {
            self.start = Cut::after(header);
            self.later.retain(|cut| cut.block > header.number);
        }
        is_later
    }
}

/// The block from which a ledger is whole, given the note in its header log.
pub fn first_block_in(note: &[u8]) -> Option<BlockNumber> {
    Extent::from_archive(note).ok().map(|extent| extent.first_block())
}

/// The note of a ledger that starts after this header.
pub fn note_starting_after(header: &Header) -> Vec<u8> {
    Extent::starting_after(header).to_archive()
}
