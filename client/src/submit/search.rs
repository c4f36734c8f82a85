//! Finds the submitter's own transactions in blocks.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::hash::BuildHasher;

use arma_wire::BlockNumber;
use foldhash::fast::RandomState;

use super::pending::PendingFrame;

/// A frame, and an index in it.
pub(super) type Place = (u64, u32);

/// Every open frame is in here, and has been compared with the blocks from its `since` up to
/// `read_to`. A hash only finds candidates: the caller compares the bytes.
pub(super) struct Search {
    pub(super) read_to: BlockNumber,
    hasher: RandomState,
    places: HashMap<u64, Place, RandomState>,
    /// Further places of a hash. Sorted, so that a million equal lines cost no more than others.
    twins: BTreeSet<(u64, Place)>,
}

impl Search {
    pub(super) fn new(read_to: BlockNumber) -> Self {
        Self {
            read_to,
            hasher: RandomState::default(),
            places: HashMap::default(),
            twins: BTreeSet::new(),
        }
    }

    pub(super) fn add(&mut self, frame: u64, pending: &PendingFrame) {
        for (at, transaction) in pending.unread() {
            let hash = self.hasher.hash_one(transaction);
            match self.places.entry(hash) {
                Entry::Vacant(entry) => drop(entry.insert((frame, at))),
                Entry::Occupied(_) => drop(self.twins.insert((hash, (frame, at)))),
            }
        }
    }

    pub(super) fn remove(&mut self, frame: u64, pending: &PendingFrame) {
        for (at, transaction) in pending.unread() {
            let hash = self.hasher.hash_one(transaction);
            match self.places.entry(hash) {
                Entry::Occupied(entry) if *entry.get() == (frame, at) => drop(entry.remove()),
                _ => drop(self.twins.remove(&(hash, (frame, at)))),
            }
        }
    }

    /// Offers each place that may hold `transaction`, and forgets those that `take` confirms.
    pub(super) fn find(&mut self, transaction: &[u8], mut take: impl FnMut(Place) -> bool) {
        let hash = self.hasher.hash_one(transaction);
        if self.places.get(&hash).is_some_and(|place| take(*place)) {
            self.places.remove(&hash);
        }
        if !self.twins.is_empty() {
            let range = (hash, (0, 0))..=(hash, (u64::MAX, u32::MAX));
            self.twins.extract_if(range, |(_, place)| take(*place)).for_each(drop);
        }
    }
}
