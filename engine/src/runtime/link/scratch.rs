//! Room for ciphertext, which a link borrows from its core only while bytes are moving.

use std::cell::RefCell;
use std::ops::Range;

/// Sixteen TLS records for each system call, and still within a core's own cache.
pub(super) const SCRATCH_BYTES: usize = 264 << 10;
const MOST_SPARES: usize = 16;

thread_local! {
    /// The last one returned, still in cache, goes out first.
    static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// A queue of bytes in one piece.
#[derive(Default)]
pub(super) struct Scratch {
    /// Either borrowed and of full size, or just what was held at [`Self::park`].
    memory: Vec<u8>,
    held: Range<usize>,
}

impl Scratch {
    pub(super) fn len(&self) -> usize {
        self.held.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub(super) fn bytes(&mut self) -> &mut [u8] {
        &mut self.memory[self.held.clone()]
    }

    pub(super) fn consume(&mut self, count: usize) {
        self.held.start += count;
    }

    /// Where more bytes go. Report them to [`Self::filled`].
    pub(super) fn space(&mut self) -> &mut [u8] {
        let len = self.len();
        if self.memory.len() < SCRATCH_BYTES {
            let mut memory =
                SPARES.with_borrow_mut(Vec::pop).unwrap_or_else(|| vec![0; SCRATCH_BYTES]);
            memory[..len].copy_from_slice(self.bytes());
            self.memory = memory;
        } else if self.held.start > 0 {
            self.memory.copy_within(self.held.clone(), 0);
        }
        self.held = 0..len;
        &mut self.memory[len..]
    }

    pub(super) fn filled(&mut self, count: usize) {
        self.held.end += count;
    }

    /// Gives the large buffer back, and keeps only the bytes that are held.
    pub(super) fn park(&mut self) {
        if self.memory.len() < SCRATCH_BYTES {
            return;
        }
        let kept = self.bytes().to_vec();
        self.held = 0..kept.len();
        let spare = std::mem::replace(&mut self.memory, kept);
        SPARES.with_borrow_mut(|spares| {
            if spares.len() < MOST_SPARES {
                spares.push(spare);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn append(scratch: &mut Scratch, bytes: &[u8]) {
        scratch.space()[..bytes.len()].copy_from_slice(bytes);
        scratch.filled(bytes.len());
    }

    #[test]
    fn a_parked_link_keeps_its_bytes_and_no_more_memory() {
        let (mut ours, mut theirs) = (Scratch::default(), Scratch::default());
        append(&mut ours, b"half a record");
        ours.consume(5);
        ours.park();
        assert_eq!(ours.memory.len(), 8);
        append(&mut theirs, b"another link's bytes");
        theirs.park();
        append(&mut ours, b"'s end");
        assert_eq!(ours.bytes(), b"a record's end");
    }
}
