//! Parts of some bytes, with just enough besides to recompute the BLAKE3 hash of the whole.
//!
//! BLAKE3 hashes its input as a binary tree over chunks of 1 KiB. An excerpt walks that tree from
//! left to right. For a subtree that holds no wanted byte it has the 32-byte chaining value, and
//! for a chunk that holds one it has the chunk. It has no framing: the length of the whole and
//! the wanted ranges fix the walk.

use std::ops::Range;

use blake3::hazmat::{
    ChainingValue, HasherExt, Mode, left_subtree_len, merge_subtrees_non_root, merge_subtrees_root,
};
use blake3::{CHUNK_LEN, Hasher};

use crate::Digest;

/// None may be empty.
pub(super) type Wanted = [Range<usize>];

pub(super) fn cut(whole: &[u8], wanted: &Wanted) -> Vec<u8> {
    let (mut excerpt, mut pending) = (Vec::new(), Vec::from_iter(std::iter::once(0..whole.len())));
    while let Some(span) = pending.pop() {
        if !touches(wanted, &span) {
            excerpt.extend(chaining_value(span.start, &whole[span]));
        } else if let Some([left, right]) = halves(&span) {
            pending.extend([right, left]);
        } else {
            excerpt.extend(&whole[span]);
        }
    }
    excerpt
}

/// The hash of the whole, and the bytes of each wanted range. `None` unless the ranges lie within
/// the whole and the excerpt has exactly the length that they call for.
pub(super) fn open(
    excerpt: &[u8],
    whole_bytes: usize,
    wanted: &Wanted,
) -> Option<(Digest, Vec<Vec<u8>>)> {
    if wanted.iter().any(|range| range.is_empty() || range.end > whole_bytes) {
        return None;
    }
    let mut walk = Walk { rest: excerpt, wanted, found: vec![Vec::new(); wanted.len()] };
    let root = match halves(&(0..whole_bytes)) {
        Some([left, right]) => {
            merge_subtrees_root(&walk.subtree(left)?, &walk.subtree(right)?, Mode::Hash)
        }
        None => blake3::hash(walk.chunk(0..whole_bytes)?),
    };
    walk.rest.is_empty().then_some((Digest(root.into()), walk.found))
}

struct Walk<'a> {
    rest: &'a [u8],
    wanted: &'a Wanted,
    found: Vec<Vec<u8>>,
}

impl<'a> Walk<'a> {
    fn subtree(&mut self, span: Range<usize>) -> Option<ChainingValue> {
        if !touches(self.wanted, &span) {
            return self.rest.split_off(..size_of::<ChainingValue>())?.try_into().ok();
        }
        Some(match halves(&span) {
            Some([left, right]) => {
                merge_subtrees_non_root(&self.subtree(left)?, &self.subtree(right)?, Mode::Hash)
            }
            None => chaining_value(span.start, self.chunk(span)?),
        })
    }

    fn chunk(&mut self, span: Range<usize>) -> Option<&'a [u8]> {
        let chunk = self.rest.split_off(..span.len())?;
        for (range, found) in self.wanted.iter().zip(&mut self.found) {
            let within = |at: usize| at.clamp(span.start, span.end) - span.start;
            found.extend(&chunk[within(range.start)..within(range.end)]);
        }
        Some(chunk)
    }
}

fn touches(wanted: &Wanted, span: &Range<usize>) -> bool {
    wanted.iter().any(|range| range.start < span.end && span.start < range.end)
}

/// `None` for a chunk.
fn halves(span: &Range<usize>) -> Option<[Range<usize>; 2]> {
    (span.len() > CHUNK_LEN).then(|| {
        let middle = span.start + left_subtree_len(span.len() as u64) as usize;
        [span.start..middle, middle..span.end]
    })
}

fn chaining_value(offset: usize, subtree: &[u8]) -> ChainingValue {
    Hasher::new().set_input_offset(offset as u64).update(subtree).finalize_non_root()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_excerpt_gives_the_plain_hash_and_its_ranges_at_every_edge_of_the_tree() {
        for len in [2, 1023, 1024, 1025, 2048, 2049, 3072, 4097, 7 * 1024 + 5, 65 * 1024] {
            let whole = Vec::from_iter((0..len).map(|at| (at % 251) as u8));
            let edges = [0, 1, 1023, 1024, 1025, 2048, 4096, len - 1, len];
            let ranges = edges.iter().flat_map(|start| edges.iter().map(move |end| *start..*end));
            for range in ranges.filter(|range| !range.is_empty() && range.end <= len) {
                let wanted = [range, len - 2..len];
                let excerpt = cut(&whole, &wanted);
                let parts = wanted.clone().map(|range| whole[range].to_vec());
                let expected = Some((Digest(blake3::hash(&whole).into()), parts.to_vec()));
                assert_eq!(open(&excerpt, len, &wanted), expected, "{wanted:?} of {len}");
                assert_eq!(open(&excerpt[1..], len, &wanted), None);
                assert_eq!(open(&[&excerpt[..], &[0]].concat(), len, &wanted), None);
            }
        }
    }
}
