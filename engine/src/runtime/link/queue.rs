//! The frames that wait to go out on one link.

use std::collections::VecDeque;

use arma_wire::frame::Frame;
use bytes::{Buf as _, Bytes};

/// The most plaintext in a TLS record. Smaller pieces are joined up to this size.
pub(super) const RECORD_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(super) struct SendQueue {
    /// Each frame's head and then its body, even an empty one. The first piece is never empty.
    pieces: VecDeque<Bytes>,
    bytes: usize,
}

impl SendQueue {
    pub(super) fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    /// Takes the whole frame or none of it. An empty queue takes a frame of any size.
    pub(super) fn offer(&mut self, frame: Frame, limit_bytes: usize) -> bool {
        let fits = self.is_empty() || self.bytes + frame.size_bytes() <= limit_bytes;
        if fits {
            self.push(frame);
        }
        fits
    }

    pub(super) fn push(&mut self, frame: Frame) {
        self.bytes += frame.size_bytes();
        self.pieces.push_back(frame.head);
        self.pieces.push_back(frame.body);
    }

    /// The next bytes, at most `most_bytes`, which is a record or more. Large bodies are not
    /// copied, and small pieces are joined.
    pub(super) fn take(&mut self, most_bytes: usize) -> Bytes {
        let total = self.bytes;
        let taken = match self.pieces.front_mut() {
            Some(front) if front.len() >= RECORD_BYTES.min(total) => {
                front.split_to(front.len().min(most_bytes))
            }
            _ => self.join(),
        };
        self.bytes -= taken.len();
        while self.pieces.pop_front_if(|piece| piece.is_empty()).is_some() {}
        taken
    }

    fn join(&mut self) -> Bytes {
        let size = self.bytes.min(RECORD_BYTES);
        let mut joined = Vec::with_capacity(size);
        for piece in &mut self.pieces {
            let count = piece.len().min(size - joined.len());
            joined.extend_from_slice(&piece[..count]);
            piece.advance(count);
            if joined.len() == size {
                break;
            }
        }
        joined.into()
    }

    /// Drops all that waits, and says how many messages that was.
    pub(super) fn clear(&mut self) -> usize {
        std::mem::take(self).pieces.len().div_ceil(2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(fill: u8, body_bytes: usize) -> Frame {
        Frame { head: vec![fill; 20].into(), body: vec![!fill; body_bytes].into() }
    }

    #[test]
    fn small_frames_leave_together_and_a_large_body_uncopied() {
        let frames = [frame(1, 0), frame(2, 300), frame(3, 1 << 20), frame(4, 0)];
        let mut queue = SendQueue::default();
        frames.iter().for_each(|frame| queue.push(frame.clone()));
        let chunks = [(); 3].map(|()| queue.take(usize::MAX));
        assert!(queue.is_empty());
        assert_eq!(chunks[0].len(), RECORD_BYTES);
        assert!(frames[2].body.as_ptr_range().contains(&chunks[1].as_ptr()));
        assert_eq!(chunks.concat(), frames.map(|frame| frame.to_vec()).concat());
    }

    #[test]
    fn a_full_queue_drops_whole_messages() {
        let mut queue = SendQueue::default();
        assert!(queue.offer(frame(1, 980), 1100));
        assert!(!queue.offer(frame(2, 81), 1100));
        assert!(queue.offer(frame(3, 0), 1100));
        assert_eq!(queue.clear(), 2);
        assert!(queue.offer(frame(4, 5000), 1100));
    }
}
