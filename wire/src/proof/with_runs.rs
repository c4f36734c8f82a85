//! The last link of a proof, for a batch with runs.
//!
//! Maker and checker take the same steps through the batch's contents. The maker notes the ranges
//! that it reads, and the checker can read only those, from the excerpt.

use std::ops::Range;

use rkyv::{Archive, Deserialize, Serialize};

use super::excerpt;
use crate::batch::digest_with_runs;
use crate::{Batch, BatchHeader, Carried, RunHead};

const WORD_BYTES: usize = size_of::<u32>();
/// No walk reads more.
const MOST_RANGES: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(super) struct Path {
    /// How many entries the batch has, and which of them holds the payload.
    entries: u32,
    entry: u32,
    /// The payload's index in the batch.
    pub(super) index: u32,
    ranges: Vec<(u32, u32)>,
    excerpt: Vec<u8>,
}

/// A plain transaction, or a payload with the head of its run and its number.
pub(super) type Found = (Vec<u8>, Option<(RunHead, u64)>);

impl Path {
    /// # Panics
    /// If the batch has no such payload, or is not well-formed.
    pub(super) fn new(batch: &Batch, index: u32) -> Self {
        let (contents, entries) = (batch.contents(), batch.transactions().len() as u32);
        let entry = batch.firsts().take_while(|first| *first <= index).count() as u32 - 1;
        let mut path = Self { entries, entry, index, ranges: Vec::new(), excerpt: Vec::new() };
        let mut wanted = Vec::new();
        let found = path.walk(batch.header(), |range| {
            wanted.push(range.clone());
            contents.get(range)
        });
        found.expect("a payload lies within its batch");
        path.excerpt = excerpt::cut(contents, &wanted);
        path.ranges = wanted.iter().map(|range| (range.start as u32, range.end as u32)).collect();
        path
    }

    pub(super) fn follow(&self, batch: &BatchHeader) -> Option<Found> {
        let ranges = self.ranges.iter().take(MOST_RANGES + 1);
        let wanted = Vec::from_iter(ranges.map(|(start, end)| *start as usize..*end as usize));
        let whole_bytes = batch.size_bytes as usize + WORD_BYTES * self.entries as usize;
        let (root, parts) = excerpt::open(&self.excerpt, whole_bytes, &wanted)?;
        let mut given = wanted.iter().zip(&parts);
        let found = self.walk(batch, |range| {
            given.next().filter(|(given, _)| **given == range).map(|(_, part)| &part[..])
        })?;
        (given.next().is_none() && digest_with_runs(root, self.entries) == batch.digest)
            .then_some(found)
    }

    fn walk<'a>(
        &self,
        batch: &BatchHeader,
        mut read: impl FnMut(Range<usize>) -> Option<&'a [u8]>,
    ) -> Option<Found> {
        let (firsts_at, entry) = (batch.size_bytes as usize, self.entry as usize);
        let ends_at = firsts_at.checked_sub(WORD_BYTES * self.entries as usize)?;
        if self.entry >= self.entries {
            return None;
        }
        let bounds = bounds_at(ends_at, entry, &mut read)?;
        let first = read(firsts_at + WORD_BYTES * entry..firsts_at + WORD_BYTES * (entry + 1))?;
        let within = self.index.checked_sub(u32::from_le_bytes(first.try_into().ok()?))?;
        let front = read(bounds.start..bounds.end.min(bounds.start + RunHead::MAX_BYTES))?;
        let Some(head) = RunHead::parse(front) else {
            let is_plain = within == 0 && !Carried::is(front);
            return Some((read(bounds).filter(|_| is_plain)?.to_vec(), None));
        };
        let offsets = head.ends_in(bounds.len()).filter(|_| within < head.count)?;
        let payload = bounds_at(bounds.start + offsets.start, within as usize, &mut read)?;
        let base = bounds.start + head.size_bytes();
        let payload = read(base + payload.start..base + payload.end)?;
        Some((payload.to_vec(), Some((head, head.first + u64::from(within)))))
    }
}

/// Where item `index` starts and ends, by the list of ends at `ends_at`.
fn bounds_at<'a>(
    ends_at: usize,
    index: usize,
    read: &mut impl FnMut(Range<usize>) -> Option<&'a [u8]>,
) -> Option<Range<usize>> {
    let words =
        read(ends_at + WORD_BYTES * index.saturating_sub(1)..ends_at + WORD_BYTES * (index + 1))?;
    let word = |word: &[u8; WORD_BYTES]| u32::from_le_bytes(*word) as usize;
    let (end, before) = words.as_chunks().0.split_last()?;
    Some(before.first().map_or(0, word)..word(end))
}
