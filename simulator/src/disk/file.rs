//! One file: what is durable, and the changes that a power cut could still undo.

use crate::dice::Dice;

/// The most that a disk writes atomically.
const SECTOR_BYTES: usize = 512;

#[derive(Debug, Default)]
pub(super) struct File {
    pub(super) durable: Image,
    unsynced: Vec<Change>,
}

#[derive(Debug)]
pub(super) enum Change {
    Resize(usize),
    Write(usize, Vec<u8>),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Image {
    /// Zeros follow, up to `size`.
    pub(super) bytes: Vec<u8>,
    size: usize,
}

impl Image {
    fn apply(&mut self, change: &Change) {
        match change {
            Change::Resize(size) => {
                self.size = *size;
                self.bytes.truncate(*size);
            }
            Change::Write(offset, bytes) => self.write(*offset, bytes),
        }
    }

    /// What lies past the size is lost, as the growth that made room for it was.
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let bytes = &bytes[..bytes.len().min(self.size.saturating_sub(offset))];
        if bytes.is_empty() {
            return;
        }
        self.bytes.resize(self.bytes.len().max(offset), 0);
        let (over, beyond) = bytes.split_at(bytes.len().min(self.bytes.len() - offset));
        self.bytes[offset..][..over.len()].copy_from_slice(over);
        self.bytes.extend_from_slice(beyond);
    }

    fn read(&self, offset: usize, into: &mut [u8]) -> usize {
        let len = into.len().min(self.size.saturating_sub(offset));
        let stored = self.bytes.get(offset..).unwrap_or_default();
        let stored = &stored[..stored.len().min(len)];
        into[..stored.len()].copy_from_slice(stored);
        into[stored.len()..len].fill(0);
        len
    }
}

impl File {
    pub(super) fn size(&self) -> usize {
        let resize =
            |change: &Change| if let Change::Resize(size) = change { Some(*size) } else { None };
        self.unsynced.iter().rev().find_map(resize).unwrap_or(self.durable.size)
    }

    pub(super) fn change(&mut self, change: Change) {
        self.unsynced.push(change);
    }

    pub(super) fn read(&self, offset: usize, into: &mut [u8]) -> usize {
        if self.unsynced.is_empty() {
            return self.durable.read(offset, into);
        }
        let mut cached = self.durable.clone();
        self.unsynced.iter().for_each(|change| cached.apply(change));
        cached.read(offset, into)
    }

    pub(super) fn sync(&mut self) {
        self.unsynced.drain(..).for_each(|change| self.durable.apply(&change));
    }

    /// Keeps each unsynced sector and change of size, or not, without regard to their order.
    pub(super) fn lose_cache(&mut self, dice: &mut Dice) {
        let kept = dice.pick(&[0.0, 0.5, 0.5, 0.9]);
        for change in self.unsynced.drain(..) {
            match &change {
                Change::Resize(_) if dice.chance(kept) => self.durable.apply(&change),
                Change::Resize(_) => {}
                Change::Write(offset, bytes) => {
                    let sectors = (*offset..).step_by(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES));
                    for (offset, sector) in sectors.filter(|_| dice.chance(kept)) {
                        self.durable.write(offset, sector);
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_power_cut_keeps_what_was_synced_and_any_subset_of_the_rest() {
        let survivors = |seed| {
            let mut file = File::default();
            file.change(Change::Resize(3 * SECTOR_BYTES));
            file.change(Change::Write(0, vec![1; SECTOR_BYTES]));
            file.sync();
            file.change(Change::Write(SECTOR_BYTES, vec![1; 2 * SECTOR_BYTES]));
            file.lose_cache(&mut Dice::new(seed));
            let mut bytes = [9; 3 * SECTOR_BYTES];
            assert_eq!(file.read(0, &mut bytes), bytes.len());
            [0, 1, 2].map(|sector| bytes[sector * SECTOR_BYTES])
        };
        let seen: BTreeSet<_> = (0..100).map(survivors).collect();
        assert_eq!(seen, BTreeSet::from([[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]]));
    }
}
