//! What the names of a log's files say about its keys.
//!
//! A key belongs to the newest file that claims it. A segment claims every key from its first
//! up, since its first record withdrew them all. A mend claims only the keys that it holds.

use std::ops::RangeInclusive;

use crate::name::{FileKind, FileName};

/// Oldest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Catalog(pub(crate) Vec<FileName>);

impl Catalog {
    pub(crate) fn next_sequence(&self) -> u64 {
        self.0.last().map_or(1, |name| name.sequence + 1)
    }

    pub(crate) fn segments(&self) -> impl DoubleEndedIterator<Item = FileName> {
        self.0.iter().copied().filter(FileName::is_segment)
    }

    pub(crate) fn first_key(&self) -> Option<u64> {
        self.0.iter().filter_map(|name| name.kind.first()).min()
    }

    /// The file that `key` belongs to, and the keys around it that belong there too.
    pub(crate) fn locate(&self, key: u64) -> Option<(FileName, RangeInclusive<u64>)> {
        let (mut low, mut high) = (0, u64::MAX);
        for name in self.0.iter().rev() {
            let (first, last) = match name.kind {
                FileKind::Records { first } => (first, u64::MAX),
                FileKind::Mend { first, last } => (first, last),
                FileKind::Notes => continue,
            };
            if key < first {
                high = high.min(first - 1);
            } else if key > last {
                low = low.max(last + 1);
            } else {
                return Some((*name, low.max(first)..=high.min(last)));
            }
        }
        None
    }

    /// The highest key in any mend that is newer than the file `sequence`.
    pub(crate) fn highest_mended_after(&self, sequence: u64) -> Option<u64> {
        self.mends_after(sequence).map(|keys| *keys.end()).max()
    }

    /// Whether later mends hold all of `keys` that `name` could still be asked for.
    pub(crate) fn has_mended(&self, name: FileName, keys: &RangeInclusive<u64>) -> bool {
        let mut last = *keys.end();
        if last == u64::MAX {
            last = match name.kind {
                FileKind::Mend { last, .. } => last,
                _ => {
                    let later = self.segments().filter(|later| later.sequence > name.sequence);
                    let next = later.filter_map(|later| later.kind.first()).min();
                    next.map_or(last, |first| first.saturating_sub(1))
                }
            };
        }
        let mut key = *keys.start();
        while let Some(mend) = self.mends_after(name.sequence).find(|mend| mend.contains(&key)) {
            if *mend.end() >= last {
                return key <= last;
            }
            key = mend.end() + 1;
        }
        false
    }

    /// The files that may go when the keys below `below` are not needed, oldest first, so that
    /// removing only the first few of them uncovers nothing. Segments with records stay from
    /// the file `keep_from` on.
    pub(crate) fn spent(&self, below: u64, keep_from: u64) -> Vec<FileName> {
        // The segment before the last holds the spare copy of the note.
        let previous = self.segments().rev().nth(1).map_or(0, |name| name.sequence);
        let mut has_only_old_keys = vec![false; self.0.len()];
        let mut is_overtaken = false;
        for (name, only_old) in self.0.iter().zip(&mut has_only_old_keys).rev() {
            let ends_below = matches!(name.kind, FileKind::Mend { last, .. } if last < below);
            *only_old = is_overtaken || ends_below;
            is_overtaken |= matches!(name.kind, FileKind::Records { first } if first <= below);
        }
        let (mut spent, mut lowest_kept) = (Vec::new(), None::<u64>);
        for (name, only_old) in self.0.iter().zip(has_only_old_keys) {
            let goes = match name.kind {
                FileKind::Notes => name.sequence < previous,
                FileKind::Records { .. } => only_old && name.sequence < keep_from,
                // A mend stays as long as the damage that it covers.
                FileKind::Mend { last, .. } => {
                    let is_newest = self.0.last() == Some(name);
                    only_old && !is_newest && lowest_kept.is_none_or(|lowest| lowest > last)
                }
            };
            if goes {
                spent.push(*name);
            } else {
                lowest_kept = lowest_kept.into_iter().chain(name.kind.first()).min();
            }
        }
        spent
    }

    fn mends_after(&self, sequence: u64) -> impl Iterator<Item = RangeInclusive<u64>> {
        let later = self.0.iter().rev().take_while(move |name| name.sequence > sequence);
        later.filter_map(|name| match name.kind {
            FileKind::Mend { first, last } => Some(first..=last),
            _ => None,
        })
    }
}
