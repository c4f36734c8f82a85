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

    /// Takes in the newest block, and says whether anything changed. What is kept is never less
    /// than the limit. It is somewhat more while a reader needs the blocks from `held` on.
    pub(super) fn grow(&mut self, header: &Header, limit: Size, held: BlockNumber) -> bool {
        let (end, last) = (Cut::after(header), self.later.last().unwrap_or(&self.start));
        if end.disk_bytes.saturating_sub(last.disk_bytes) < limit.0 / STEPS {
            return false;
        }
        let slack = (limit.0 / 4).max(LEAST_SLACK_BYTES).min(limit.0.saturating_mul(4));
        let may_start = |cut: &Cut| {
            let kept = end.disk_bytes.saturating_sub(cut.disk_bytes);
            kept >= if cut.block < held { limit.0 } else { limit.0.saturating_add(slack) }
        };
        while self.later.first().is_some_and(may_start) {
            self.start = self.later.remove(0);
        }
        self.later.push(end);
        true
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
