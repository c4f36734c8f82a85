//! The extent of the duplicate window: the fewest newest ordered batches that hold W transactions.

use std::collections::VecDeque;

use arma_wire::{BlockNumber, Height};
use rkyv::{Archive, Deserialize, Serialize};

/// About how many milestones lie within the window.
const MILESTONES: u64 = 16;

/// A sparse record of when batches were ordered, small enough to save with every batch.
#[derive(Clone, Debug, Default, PartialEq, Archive, Serialize, Deserialize)]
pub(super) struct Milestones {
    /// Each says that all batches up to a height were ordered by a block.
    points: Vec<(Height, BlockNumber)>,
    transactions_since: u64,
}

impl Milestones {
    /// For a batcher that knows of the chain up to `height` only that `block` ends with it.
    pub(super) fn starting_at(height: Height, block: BlockNumber) -> Self {
        Self { points: vec![(height, block)], transactions_since: 0 }
    }
}

#[derive(Debug)]
pub(super) struct Window {
    size: u64,
    start: Height,
    /// Of each batch from `start` on.
    counts: VecDeque<u32>,
    total: u64,
    milestones: Milestones,
}

impl Window {
    /// An empty window that ends at `ordered`, to be filled by [`Self::reach_back`].
    pub(super) fn ending_at(ordered: Height, size: u32, milestones: Milestones) -> Self {
        Self {
            size: size.into(),
            start: ordered.next(),
            counts: VecDeque::new(),
            total: 0,
            milestones,
        }
    }

    pub(super) fn start(&self) -> Height {
        self.start
    }

    pub(super) fn transactions(&self) -> usize {
        self.total as usize
    }

    pub(super) fn milestones(&self) -> &Milestones {
        &self.milestones
    }

    pub(super) fn is_whole(&self) -> bool {
        self.total >= self.size || self.start <= Height(1)
    }

    /// Adds the batch before the first.
    pub(super) fn reach_back(&mut self, count: u32) {
        self.start = self.start.minus(1);
        self.counts.push_front(count);
        self.total += u64::from(count);
    }

    /// Adds the batch that `block` has just ordered.
    pub(super) fn slide(&mut self, count: u32, block: BlockNumber) {
        let height = self.start.plus(self.counts.len() as u64);
        self.counts.push_back(count);
        self.total += u64::from(count);
        while let Some(first) =
            self.counts.pop_front_if(|n| self.total - u64::from(*n) >= self.size)
        {
            self.total -= u64::from(first);
            self.start = self.start.next();
        }
        let milestones = &mut self.milestones;
        milestones.transactions_since += u64::from(count);
        if milestones.transactions_since > self.size / MILESTONES {
            milestones.transactions_since = 0;
            milestones.points.push((height, block));
        }
        milestones.points.retain(|(height, _)| height.next() >= self.start);
    }

    /// Where the window will start once batches with these counts are ordered.
    pub(super) fn start_after(&self, unordered: impl Iterator<Item = u32> + Clone) -> Height {
        let mut total = self.total + unordered.clone().map(u64::from).sum::<u64>();
        let leaves = |count: &u32| {
            total -= u64::from(*count);
            total >= self.size
        };
        self.start
            .plus(self.counts.iter().copied().chain(unordered).take_while(leaves).count() as u64)
    }

    /// A block since which a good part of the window has been ordered.
    pub(super) fn stale_below(&self) -> BlockNumber {
        let points = &self.milestones.points;
        points.iter().nth_back(MILESTONES as usize / 4).map(|(_, block)| *block).unwrap_or_default()
    }

    /// A block by which all that has left the window was ordered. A transaction that was
    /// unordered then is in the window if it has been ordered since.
    pub(super) fn horizon(&self) -> BlockNumber {
        if self.start <= Height(1) {
            return BlockNumber(0);
        }
        let milestone =
            self.milestones.points.iter().find(|(height, _)| height.next() >= self.start);
        milestone.map_or(BlockNumber(u64::MAX), |(_, block)| *block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_at_least_its_size_and_knows_when_the_rest_was_ordered() {
        let mut window = Window::ending_at(Height(0), 100, Milestones::default());
        assert_eq!(window.start_after([60, 60, 60].into_iter()), Height(2));
        for height in 1..=300 {
            let predicted = window.start_after([3].into_iter());
            window.slide(3, BlockNumber(10 * height));
            assert_eq!(window.start(), predicted);
            assert_eq!(window.start(), Height(height.saturating_sub(33).max(1)));
            let last_to_leave = 10 * (window.start().0 - 1);
            assert!((last_to_leave..=last_to_leave + 20).contains(&window.horizon().0));
        }
    }
}
