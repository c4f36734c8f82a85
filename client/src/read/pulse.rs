//! Judges a stream by what it brings between two looks.

use std::time::Duration;

/// A stream that brings less between two looks is thin.
const THIN_BYTES: u64 = 256 << 10;
/// After so many looks with nothing verified, its bytes may be padding.
const OVERDUE_LOOKS: u32 = 5;
/// After so many, it is unlikely ever to bring anything.
const FUTILE_LOOKS: u32 = 12;

#[derive(Default)]
pub(super) struct Pulse {
    /// The waiting since the last look. What the caller takes between blocks does not count.
    pub(super) waited: Duration,
    /// The waiting since the last byte.
    pub(super) silent: Duration,
    /// The waiting for the rest of a block that has begun.
    pub(super) mid_block: Duration,
    /// The looks since the last verified header or batch, and the bytes after the first of them.
    barren_looks: u32,
    barren_bytes: u64,
}

impl Pulse {
    pub(super) fn handle_verified(&mut self) {
        (self.barren_looks, self.barren_bytes) = (0, 0);
    }

    /// Says whether the stream is doing well. `owed_bytes` is the most that a message which is
    /// known to be due can take, however slow the link.
    pub(super) fn look(&mut self, received_bytes: u64, owed_bytes: u64) -> bool {
        let waited = std::mem::take(&mut self.waited);
        self.silent = if received_bytes == 0 { self.silent + waited } else { Duration::ZERO };
        self.mid_block += if owed_bytes > 0 { waited } else { Duration::ZERO };
        self.barren_bytes += if self.barren_looks > 0 { received_bytes } else { 0 };
        self.barren_looks = self.barren_looks.saturating_add(1);
        let is_padded = self.barren_looks >= OVERDUE_LOOKS && self.barren_bytes > owed_bytes;
        received_bytes >= THIN_BYTES && !is_padded
    }

    pub(super) fn is_futile(&self) -> bool {
        self.barren_looks >= FUTILE_LOOKS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn good_looks(pulse: &mut Pulse, owed_bytes: u64) -> usize {
        (0..100).take_while(|_| pulse.look(THIN_BYTES, owed_bytes)).count()
    }

    #[test]
    fn each_batch_gets_the_time_that_its_size_takes_and_padding_does_not() {
        let pulse = &mut Pulse::default();
        assert_eq!(good_looks(pulse, 0), 4);
        for _ in 0..2 {
            pulse.handle_verified();
            assert_eq!(good_looks(pulse, 16 * THIN_BYTES), 17);
        }
    }
}
