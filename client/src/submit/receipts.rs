//! What each party says of where a frame's transactions were ordered, until enough of them agree.

use arma_wire::message::{Position, Receipt};

/// Where a party has put one transaction. `None` is somewhere up to the frame's `since`.
pub(super) type Word = Option<Position>;

/// For each party that has spoken, its first word on each transaction.
#[derive(Default)]
pub(super) struct Receipts(Vec<(usize, Vec<Option<Word>>)>);

impl Receipts {
    /// Whether a receipt stays within a frame of `count`, which also bounds the work that it makes.
    pub(super) fn fits(receipt: &Receipt, count: usize) -> bool {
        let ends = receipt.ranges.iter().flat_map(|range| [range.indexes.start, range.indexes.end]);
        receipt.ranges.len() <= count && ends.chain([count as u32]).is_sorted()
    }

    /// Takes a receipt that [fits](Self::fits). Gives the transactions on which it is the last of
    /// `witnesses` parties to agree.
    pub(super) fn add(
        &mut self,
        peer: usize,
        receipt: &Receipt,
        count: usize,
        witnesses: usize,
    ) -> Vec<(usize, Word)> {
        let own = self.0.iter().position(|(known, _)| *known == peer).unwrap_or_else(|| {
            self.0.push((peer, vec![None; count]));
            self.0.len() - 1
        });
        let mut agreed = Vec::new();
        for range in &receipt.ranges {
            for (step, at) in (0..).zip(range.indexes.start as usize..range.indexes.end as usize) {
                let word = range.first.map(|first| first.plus(step));
                if self.0[own].1[at].is_none() {
                    self.0[own].1[at] = Some(word);
                    let agreeing = self.0.iter().filter(|(_, words)| words[at] == Some(word));
                    agreed.extend((agreeing.count() == witnesses).then_some((at, word)));
                }
            }
        }
        agreed
    }
}
