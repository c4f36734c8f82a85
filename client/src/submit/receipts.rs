//! What each party says of where a frame's transactions were ordered, until enough of them agree.

use std::collections::BTreeMap;
use std::ops::Range;

use arma_wire::message::{OrderedRange, Position, Receipt};

/// Where a party has put one transaction. `None` is somewhere up to the frame's `since`.
pub(super) type Word = Option<Position>;

/// For each party that has spoken, its first word on each transaction, by where each range starts.
#[derive(Default)]
pub(super) struct Receipts(BTreeMap<usize, Ranges>);

#[derive(Default)]
struct Ranges(BTreeMap<u32, OrderedRange>);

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
        witnesses: usize,
    ) -> Vec<(usize, Word)> {
        let (mut own, mut agreed) = (self.0.remove(&peer).unwrap_or_default(), Vec::new());
        for range in &receipt.ranges {
            for indexes in own.gaps_in(&range.indexes) {
                // Each party's word can change only where one of its ranges starts or ends.
                let others = self.0.values().flat_map(|other| other.overlapping(&indexes));
                let edges = others.flat_map(|it| [it.indexes.start, it.indexes.end]);
                let mut edges = Vec::from_iter(edges.filter(|at| indexes.contains(at)));
                edges.extend([indexes.start, indexes.end]);
                edges.sort_unstable();
                for (&start, &end) in edges.iter().zip(&edges[1..]).filter(|(from, to)| from < to) {
                    let word = Some(word_in(range, start));
                    let agreeing = self.0.values().filter(|other| other.word_on(start) == word);
                    if agreeing.count() + 1 == witnesses {
                        agreed.extend((start..end).map(|at| (at as usize, word_in(range, at))));
                    }
                }
                let first = word_in(range, indexes.start);
                own.0.insert(indexes.start, OrderedRange { indexes, first });
            }
        }
        self.0.insert(peer, own);
        agreed
    }
}

impl Ranges {
    /// Last first.
    fn overlapping(&self, indexes: &Range<u32>) -> impl Iterator<Item = &OrderedRange> + use<'_> {
        let (start, earlier) = (indexes.start, self.0.range(..indexes.end).rev());
        earlier.map(|(_, range)| range).take_while(move |range| range.indexes.end > start)
    }

    fn word_on(&self, at: u32) -> Option<Word> {
        self.overlapping(&(at..at + 1)).next().map(|range| word_in(range, at))
    }

    fn gaps_in(&self, indexes: &Range<u32>) -> Vec<Range<u32>> {
        let (mut gaps, mut end) = (Vec::new(), indexes.end);
        for known in self.overlapping(indexes) {
            gaps.push(known.indexes.end..end);
            end = known.indexes.start;
        }
        gaps.push(indexes.start..end);
        gaps.into_iter().rev().filter(|gap| !gap.is_empty()).collect()
    }
}

fn word_in(range: &OrderedRange, at: u32) -> Word {
    range.first.map(|first| first.plus(at - range.indexes.start))
}

#[cfg(test)]
mod tests {
    use arma_wire::BlockNumber;

    use super::*;

    fn at(index: u32) -> Word {
        Some(Position { block: BlockNumber(7), index })
    }

    fn add(
        receipts: &mut Receipts,
        peer: usize,
        indexes: Range<u32>,
        first: Word,
    ) -> Vec<(usize, Word)> {
        let ranges = vec![OrderedRange { indexes, first }];
        receipts.add(peer, &Receipt { frame: 1, block: BlockNumber(7), ranges }, 2)
    }

    #[test]
    fn only_a_partys_first_word_counts_however_the_ranges_are_cut() {
        let receipts = &mut Receipts::default();
        assert_eq!(add(receipts, 0, 1..3, at(90)), []);
        assert_eq!(add(receipts, 0, 0..5, at(10)), []);
        assert_eq!(add(receipts, 1, 0..4, at(10)), [(0, at(10)), (3, at(13))]);
        assert_eq!(add(receipts, 1, 0..4, at(10)), []);
        assert_eq!(add(receipts, 2, 2..6, at(12)), [(2, at(12)), (4, at(14))]);
    }
}
