//! Where in the ledger the window's transactions are, as far as memory tells.
//!
//! The table gives a transaction's height. Its position is where the batch at that height starts in
//! its block, plus its index in the batch, which is found among the batch's fingerprints.

use std::collections::{HashMap, VecDeque};

use arma_wire::message::Position;
use arma_wire::{Batch, BlockNumber, Header, Height, ShardId};

use super::fingerprint::Fingerprint;

/// The newest batches that hold this many transactions keep their fingerprints, for frames that
/// reach this party after their block.
const RECENT_TRANSACTIONS: usize = 1 << 18;
const RECENT_BATCHES: usize = 1024;
/// A batch is indexed once it has been scanned this often.
const MOST_SCANS: u32 = 16;
/// Late frames seldom reach further back, so an older batch lets its index go.
const INDEXED_BATCHES: usize = 16;

pub(super) struct Positions {
    /// The last height that `starts` and `recent` have.
    newest: Height,
    /// Of each batch in the window that was ordered since the batcher started.
    starts: VecDeque<Position>,
    /// All earlier batches were ordered by this block.
    earlier_by: BlockNumber,
    recent: VecDeque<BatchPrints>,
    recent_transactions: usize,
}

impl Positions {
    /// For a chain that is ordered up to `newest`, which may be within the block after `applied`.
    pub(super) fn new(newest: Height, applied: BlockNumber) -> Self {
        let (starts, recent) = Default::default();
        Self { newest, starts, earlier_by: applied.next(), recent, recent_transactions: 0 }
    }

    /// Adds the next ordered batch. The window now starts at `floor`.
    pub(super) fn push(&mut self, start: Position, batch: BatchPrints, floor: Height) {
        self.newest = self.newest.next();
        self.starts.push_back(start);
        self.recent_transactions += batch.prints.len();
        self.recent.push_back(batch);

        if let Some(older) = self.recent.iter_mut().nth_back(INDEXED_BATCHES) {
            (older.scans, older.indexes) = Default::default();
        }

        let in_window = self.newest.next().since(floor) as usize;
        self.starts.drain(..self.starts.len().saturating_sub(in_window));
        while (self.recent_transactions > RECENT_TRANSACTIONS
            || self.recent.len() > RECENT_BATCHES.min(in_window))
            && let Some(oldest) = self.recent.pop_front()
        {
            self.recent_transactions -= oldest.prints.len();
        }
    }

    pub(super) fn start_of(&self, height: Height) -> Option<Position> {
        self.starts.get(self.index_among(self.starts.len(), height)?).copied()
    }

    /// A block by which the batch at this height was ordered.
    pub(super) fn ordered_by(&self, height: Height) -> BlockNumber {
        self.start_of(height).map_or(self.earlier_by, |start| start.block)
    }

    pub(super) fn recent(&mut self, height: Height) -> Option<(Position, &mut BatchPrints)> {
        let (start, at) = (self.start_of(height)?, self.index_among(self.recent.len(), height)?);
        Some((start, self.recent.get_mut(at)?))
    }

    fn index_among(&self, count: usize, height: Height) -> Option<usize> {
        count.checked_sub(1 + usize::try_from(self.newest.0.checked_sub(height.0)?).ok()?)
    }
}

/// Where in its block the shard's batch at `height` starts, if this header orders it.
pub(super) fn start_in(header: &Header, shard: ShardId, height: Height) -> Option<Position> {
    let at = header.batches.iter().position(|it| (it.shard, it.height) == (shard, height))?;
    let index = header.batches[..at].iter().map(|before| before.count).sum();
    Some(Position { block: header.number, index })
}

/// One batch's fingerprints, in order.
pub(super) struct BatchPrints {
    prints: Vec<Fingerprint>,
    /// See [`Batch::firsts`].
    firsts: Vec<u32>,
    /// Where the last match ended. Parties get frames in much the same order, so the next one
    /// often starts there.
    hint: usize,
    scans: u32,
    indexes: HashMap<Fingerprint, usize>,
}

impl BatchPrints {
    pub(super) fn new(prints: Vec<Fingerprint>, batch: &Batch) -> Self {
        Self {
            prints,
            firsts: batch.firsts().collect(),
            hint: 0,
            scans: 0,
            indexes: HashMap::new(),
        }
    }

    /// The index of the first of `wanted`, and how many of them the batch has from there on.
    pub(super) fn find(&mut self, wanted: &[Fingerprint]) -> Option<(usize, usize)> {
        let first = self.index_of(wanted.first()?)?;
        let count = self.prints[first..].iter().zip(wanted).take_while(|(a, b)| a == b).count();
        self.hint = first + count;
        Some((self.firsts.get(first).map_or(first, |index| *index as usize), count))
    }

    fn index_of(&mut self, print: &Fingerprint) -> Option<usize> {
        if self.prints.get(self.hint) == Some(print) {
            return Some(self.hint);
        }
        if self.scans < MOST_SCANS {
            self.scans += 1;
            return self.prints.iter().position(|it| it == print);
        }
        if self.indexes.is_empty() {
            self.indexes = self.prints.iter().copied().zip(0..).collect();
        }
        self.indexes.get(print).copied()
    }
}
