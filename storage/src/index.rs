//! Where in one file each key's newest record lies.

use std::ops::RangeInclusive;

use crate::format::HEAD_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slot {
    Record {
        offset: u64,
        len: u32,
    },
    /// The record may have been in the damage at this offset.
    Lost {
        offset: u64,
    },
}

impl Slot {
    pub(crate) fn offset(self) -> u64 {
        let (Self::Record { offset, .. } | Self::Lost { offset }) = self;
        offset
    }

    pub(crate) fn end(self) -> u64 {
        match self {
            Self::Record { offset, len } => offset + HEAD_BYTES as u64 + u64::from(len),
            Self::Lost { offset } => offset,
        }
    }
}

/// A record withdraws those above it, so offsets rise with keys.
#[derive(Debug, Default)]
pub(crate) struct Index {
    first: u64,
    slots: Vec<Slot>,
    /// Where the file's end was lost, along with any number of higher keys.
    pub(crate) lost_from: Option<u64>,
}

impl Index {
    pub(crate) fn new(first: Option<u64>) -> Self {
        Self { first: first.unwrap_or(0), ..Self::default() }
    }

    pub(crate) fn keys(&self) -> Option<RangeInclusive<u64>> {
        Some(self.first..=self.first + (self.slots.len() as u64).checked_sub(1)?)
    }

    pub(crate) fn last_key(&self) -> Option<u64> {
        self.keys().map(|keys| *keys.end())
    }

    /// Where the last record ends.
    pub(crate) fn end(&self) -> u64 {
        self.slots.last().map_or(0, |slot| slot.end())
    }

    pub(crate) fn get(&self, key: u64) -> Option<Slot> {
        let slot = self.slots.get(usize::try_from(key.checked_sub(self.first)?).ok()?);
        slot.copied().or(self.lost_from.map(|offset| Slot::Lost { offset }))
    }

    /// Withdraws the keys above `key`, which is not below the file's first.
    pub(crate) fn put(&mut self, key: u64, slot: Slot) {
        self.slots.resize((key - self.first) as usize, Slot::Lost { offset: slot.offset() });
        self.slots.push(slot);
    }
}
