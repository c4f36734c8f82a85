//! Judges a stream by what it brings between two looks.

use std::time::Duration;

/// A stream that brings less between two looks is thin.
const THIN_BYTES: u64 = 256 << 10;
/// After so many looks with nothing verified, its bytes may be padding.
const OVERDUE_LOOKS: u32 = 5;
/// After so many, it is unlikely ever to bring anything.
const FUTILE_LOOKS: u32 = 12;

#[derive(Default)]
pub(super) struct StreamHealth {
    /// The waiting since the last look. What the caller takes between blocks does not count.
    pub(super) waited: Duration,
    /// The waiting since the last byte.
    pub(super) silent: Duration,
    /// The waiting for the rest of a block that has begun.
    pub(super) mid_block: Duration,
    /// The looks since the last verified header or batch, and the bytes after the first of them.
    unverified_looks: u32,
    unverified_bytes: u64,
}

impl StreamHealth {
    pub(super) fn handle_verified(&mut self) {
        (self.unverified_looks, self.unverified_bytes) = (0, 0);
    }

    /// Says whether the stream is doing well. `owed_bytes` is the most that a message which is
    /// known to be due can take, however slow the link.
    pub(super) fn look(&mut self, received_bytes: u64, owed_bytes: u64) -> bool {
        let waited = std::mem::take(&mut self.waited);
        self.silent = if received_bytes == 0 { self.silent + waited } else { Duration::ZERO };
        self.mid_block += if owed_bytes > 0 { waited } else { Duration::ZERO };
        self.unverified_bytes += if self.unverified_looks > 0 { received_bytes } else { 0 };
        self.unverified_looks = self.unverified_looks.saturating_add(1);
        let is_padded =
            self.unverified_looks >= OVERDUE_LOOKS && self.unverified_bytes > owed_bytes;
        received_bytes >= THIN_BYTES && !is_padded
    }

    pub(super) fn is_futile(&self) -> bool {
        self.unverified_looks >= FUTILE_LOOKS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn good_looks(health: &mut StreamHealth, owed_bytes: u64) -> usize {
        (0..100).take_while(|_| health.look(THIN_BYTES, owed_bytes)).count()
    }

    #[test]
    fn each_batch_gets_the_time_that_its_size_takes_and_padding_does_not() {
        let health = &mut StreamHealth::default();
        assert_eq!(good_looks(health, 0), 4);
        for _ in 0..2 {
            health.handle_verified();
            assert_eq!(good_looks(health, 16 * THIN_BYTES), 17);
        }
    }
}
