//! The one table that says where each transaction is: in the pool, in the chain, or nowhere.
//!
//! It is a cuckoo table: a fingerprint has two buckets, each one cache line of four slots. Both lie
//! in one page, because finding a page can cost more than reading it. A slot whose batch has left
//! the window simply counts as free, so neither ordering nor forgetting a batch touches the table.
//!
//! It starts small, so that a spare shard takes next to no memory. Its parts grow one at a time, each
//! at another load, so that growing never holds the shard up for long.

use std::ops::{Index, IndexMut};

use arma_wire::Height;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::fingerprint::Fingerprint;

const WAYS: usize = 4;
const PAGE_BUCKETS: usize = 64;
/// Two thirds of its slots, at which both buckets are seldom full.
const ENTRIES_PER_PAGE: usize = PAGE_BUCKETS * WAYS * 2 / 3;
const PART_BITS: u32 = 6;
const PARTS: usize = 1 << PART_BITS;
/// A bucket's number has its part above this bit.
const PART_SHIFT: u32 = 26;
/// Buckets are read once for this many lookups, before any of them. With nothing between the reads,
/// the CPU overlaps their misses in cache and TLB. It drops or serialises prefetch instructions.
const BURST: usize = 64;
/// Room beyond the window for what is pooled or unordered, so that a table in steady use stays put.
const HEADROOM: usize = 1 << 18;

// A slot's state: 0 if it was never used, otherwise two flags and 30 bits of place.
const IN_CHAIN: u32 = 1 << 31;
const SUBMITTED: u32 = 1 << 30;
const PLACE: u32 = SUBMITTED - 1;
const INDEX_BITS: u32 = 14;
/// Heights are kept modulo 2^30. Those less than half of that above the floor are live.
const LIVE_HEIGHTS: u32 = 1 << 29;

/// The most parcels that places can tell apart.
pub(super) const PARCELS: usize = (1 << (30 - INDEX_BITS)) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    /// Waiting for a batch, at this index of this parcel.
    Pool {
        parcel: u16,
        index: u16,
    },
    Chain(Height),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub(super) place: Place,
    /// A client has sent it to this party, so another copy is a repeat.
    pub(super) submitted: bool,
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket {
    tags: [u32; WAYS],
    states: [u32; WAYS],
    rests: [u64; WAYS],
}

#[derive(Clone)]
#[repr(align(4096))]
struct Page([Bucket; PAGE_BUCKETS]);

struct Buckets([Box<[Page]>; PARTS]);

fn pages(count: usize) -> Box<[Page]> {
    vec![Page([Bucket::default(); PAGE_BUCKETS]); count].into()
}

impl Index<usize> for Buckets {
    type Output = Bucket;

    #[inline]
    fn index(&self, at: usize) -> &Bucket {
        &self.0[(at >> PART_SHIFT) % PARTS][at % (1 << PART_SHIFT) / PAGE_BUCKETS].0
            [at % PAGE_BUCKETS]
    }
}

impl IndexMut<usize> for Buckets {
    #[inline]
    fn index_mut(&mut self, at: usize) -> &mut Bucket {
        &mut self.0[(at >> PART_SHIFT) % PARTS][at % (1 << PART_SHIFT) / PAGE_BUCKETS].0
            [at % PAGE_BUCKETS]
    }
}

#[derive(Clone, Copy)]
pub(super) struct Slot {
    bucket: usize,
    way: usize,
}

pub(super) struct Table {
    buckets: Buckets,
    /// Of each part, once the window is full.
    steady_pages: usize,
    /// Up to this many entries no part need grow.
    room: usize,
    /// The window's first height.
    floor: Height,
}

impl Table {
    pub(super) fn new(window: usize, floor: Height) -> Self {
        let steady_pages = pages_for(window + HEADROOM.min(4 * window));
        Self { buckets: Buckets(std::array::from_fn(|_| pages(1))), steady_pages, room: 0, floor }
    }

    /// Frees the slots of all batches below `floor`.
    pub(super) fn set_floor(&mut self, floor: Height) {
        self.floor = floor;
    }

    /// Makes room for `entries` in all.
    pub(super) fn reserve(&mut self, entries: usize) {
        if entries <= self.room {
            return;
        }
        for part in 0..PARTS {
            while self.room_in(part) < entries {
                let held = self.buckets.0[part].len();
                let steps = std::iter::successors(Some(self.steady_pages), |size| Some(size / 8));
                let step = steps.take_while(|size| *size > held).last();
                self.resize(part, step.unwrap_or(held + held.div_ceil(2)));
            }
        }
        self.room = (0..PARTS).map(|part| self.room_in(part)).min().unwrap_or(0);
    }

    /// The entries of the whole table at which a part grows: when it is a third to two thirds full.
    fn room_in(&self, part: usize) -> usize {
        let held = self.buckets.0[part].len();
        let earlier = if held < self.steady_pages { part } else { 0 };
        held * ENTRIES_PER_PAGE * PARTS * PARTS / (PARTS + earlier)
    }

    /// Calls `visit` with each fingerprint and its index, having fetched its buckets earlier.
    #[inline]
    pub(super) fn for_each<E>(
        &mut self,
        prints: &[Fingerprint],
        mut visit: impl FnMut(&mut Self, usize, Fingerprint) -> Result<(), E>,
    ) -> Result<(), E> {
        for (first, burst) in (0..).step_by(BURST).zip(prints.chunks(BURST)) {
            self.warm(burst);
            (first..).zip(burst).try_for_each(|(index, print)| visit(self, index, *print))?;
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn find(&self, print: Fingerprint) -> Option<(Slot, Entry)> {
        let homes = self.homes(print);
        let matching = |home: usize| ways_where(&self.buckets[home].tags, |tag| tag == print.tag);
        let mut candidates = matching(homes[0]) | matching(homes[1]) << WAYS;
        while candidates != 0 {
            let at = candidates.trailing_zeros() as usize;
            let slot = Slot { bucket: homes[at / WAYS % 2], way: at % WAYS };
            let bucket = &self.buckets[slot.bucket];
            let state = bucket.states[slot.way];
            if bucket.rests[slot.way] == print.rest && self.is_live(state) {
                return Some((slot, self.unpack(state)));
            }
            candidates &= candidates - 1;
        }
        None
    }

    #[inline]
    pub(super) fn set(&mut self, slot: Slot, entry: Entry) {
        self.buckets[slot.bucket].states[slot.way] = pack(entry);
    }

    pub(super) fn remove(&mut self, slot: Slot) {
        self.buckets[slot.bucket].states[slot.way] = 0;
    }

    /// Adds a fingerprint that [`Self::find`] did not find.
    #[inline]
    pub(super) fn insert(&mut self, print: Fingerprint, entry: Entry) {
        self.put(print, pack(entry));
    }

    /// Takes the emptier bucket, and clears its dead slots before their heights can wrap around.
    #[inline]
    fn try_put(&mut self, print: Fingerprint, state: u32) -> bool {
        let homes = self.homes(print);
        let free =
            |home: usize| ways_where(&self.buckets[home].states, |state| !self.is_live(state));
        let free = [free(homes[0]), free(homes[1])];
        let choice = usize::from(count_of_four(free[1]) > count_of_four(free[0]));
        if free[choice] == 0 {
            return false;
        }
        let way = free[choice].trailing_zeros() as usize % WAYS;
        let bucket = &mut self.buckets[homes[choice]];
        for (way, state) in bucket.states.iter_mut().enumerate() {
            *state = if free[choice] & 1 << way == 0 { *state } else { 0 };
        }
        (bucket.tags[way], bucket.states[way], bucket.rests[way]) = (print.tag, state, print.rest);
        true
    }

    /// Both buckets are full: moves occupants to their other buckets, along a random walk.
    #[cold]
    fn displace(&mut self, mut print: Fingerprint, mut state: u32) {
        // Any fixed rule for the next way would sometimes walk in a circle.
        let (mut home, mut rng) = (self.homes(print)[0], SmallRng::seed_from_u64(print.rest));
        for _ in 0..500 {
            let way = rng.random_range(0..WAYS);
            let bucket = &mut self.buckets[home];
            std::mem::swap(&mut bucket.tags[way], &mut print.tag);
            std::mem::swap(&mut bucket.rests[way], &mut print.rest);
            std::mem::swap(&mut bucket.states[way], &mut state);
            if self.try_put(print, state) {
                return;
            }
            let [first, second] = self.homes(print);
            home = if home == first { second } else { first };
        }
        let part = home >> PART_SHIFT;
        self.resize(part, 2 * self.buckets.0[part].len());
        self.put(print, state);
    }

    #[inline]
    fn put(&mut self, print: Fingerprint, state: u32) {
        if !self.try_put(print, state) {
            self.displace(print, state);
        }
    }

    #[cold]
    fn resize(&mut self, part: usize, page_count: usize) {
        let old = std::mem::replace(&mut self.buckets.0[part], pages(page_count));
        for bucket in old.iter().flat_map(|page| &page.0) {
            for way in 0..WAYS {
                if self.is_live(bucket.states[way]) {
                    let print = Fingerprint { tag: bucket.tags[way], rest: bucket.rests[way] };
                    self.put(print, bucket.states[way]);
                }
            }
        }
    }

    #[inline]
    fn homes(&self, print: Fingerprint) -> [usize; 2] {
        let part = (print.rest >> (64 - PART_BITS)) as usize;
        let page =
            (((print.rest << PART_BITS >> 32) * self.buckets.0[part].len() as u64) >> 32) as usize;
        let first = (part << PART_SHIFT) + page * PAGE_BUCKETS + print.rest as usize % PAGE_BUCKETS;
        // Never the same bucket twice: five such fingerprints in one bucket would fit nowhere.
        let flip = 1 + ((usize::from((print.rest >> 16) as u16) * (PAGE_BUCKETS - 1)) >> 16);
        [first, first ^ flip]
    }

    #[inline]
    fn is_live(&self, state: u32) -> bool {
        let is_forgotten = (state & IN_CHAIN != 0) & (self.above_floor(state) >= LIVE_HEIGHTS);
        (state != 0) & !is_forgotten
    }

    #[inline]
    fn above_floor(&self, state: u32) -> u32 {
        state.wrapping_sub(self.floor.0 as u32) & PLACE
    }

    #[inline]
    fn unpack(&self, state: u32) -> Entry {
        let place = if state & IN_CHAIN != 0 {
            Place::Chain(Height(self.floor.0 + u64::from(self.above_floor(state))))
        } else {
            let (parcel, index) = ((state & PLACE) >> INDEX_BITS, state % (1 << INDEX_BITS));
            Place::Pool { parcel: (parcel - 1) as u16, index: index as u16 }
        };
        Entry { place, submitted: state & SUBMITTED != 0 }
    }

    fn warm(&self, burst: &[Fingerprint]) {
        let mut buckets = [[&self.buckets[0]; 2]; BURST];
        for (pair, print) in buckets.iter_mut().zip(burst) {
            *pair = self.homes(*print).map(|home| &self.buckets[home]);
        }
        let buckets = std::hint::black_box(buckets[..burst.len()].as_flattened());
        std::hint::black_box(buckets.iter().fold(0, |any, bucket| any | bucket.tags[0]));
    }
}

#[inline]
fn pack(entry: Entry) -> u32 {
    let place = match entry.place {
        Place::Pool { parcel, index } => (u32::from(parcel) + 1) << INDEX_BITS | u32::from(index),
        Place::Chain(height) => IN_CHAIN | (height.0 as u32 & PLACE),
    };
    place | if entry.submitted { SUBMITTED } else { 0 }
}

/// Of each part.
fn pages_for(entries: usize) -> usize {
    entries.div_ceil(ENTRIES_PER_PAGE * PARTS)
}

#[inline]
fn ways_where(values: &[u32; WAYS], holds: impl Fn(u32) -> bool) -> u32 {
    (0..WAYS).fold(0, |mask, way| mask | u32::from(holds(values[way])) << way)
}

/// Counts a four-bit mask by table, for builds that may not use the CPU's instruction.
#[inline]
fn count_of_four(mask: u32) -> u64 {
    0x4332_3221_3221_2110_u64 >> (4 * mask) & 7
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;

    use super::*;

    fn in_chain(height: u64) -> Entry {
        Entry { place: Place::Chain(Height(height)), submitted: false }
    }

    /// The heights pass 2^30, where their stored bits wrap around.
    #[test]
    fn it_finds_exactly_the_window_as_that_slides_and_the_table_grows() {
        let (mut rng, first) = (StdRng::seed_from_u64(1), (1 << 30) - 100);
        let mut table = Table::new(100, Height(first));
        let mut batches: Vec<Vec<Fingerprint>> = Vec::new();
        for height in first..first + 200 {
            let new = |_| Fingerprint { tag: rng.random(), rest: rng.random() };
            batches.push((0..100).map(new).collect());
            let floor = first.max(height - 29);
            table.set_floor(Height(floor));
            batches.last().unwrap().iter().for_each(|new| table.insert(*new, in_chain(height)));
            for (height, batch) in (first..).zip(&batches).skip(batches.len().saturating_sub(40)) {
                let expected = (height >= floor).then(|| in_chain(height));
                assert!(batch.iter().all(|p| table.find(*p).map(|(_, entry)| entry) == expected));
            }
        }
        assert!(page_count(&table) <= PARTS + 1, "dead slots are used again");
    }

    fn page_count(table: &Table) -> usize {
        table.buckets.0.iter().map(|part| part.len()).sum()
    }

    #[test]
    fn a_table_grows_a_part_or_two_at_a_time_and_only_as_it_fills() {
        let mut table = Table::new(2_000_000, Height(1));
        for entries in (0..2_200_000).step_by(1000) {
            let before = page_count(&table);
            table.reserve(entries);
            assert!(page_count(&table) - before <= 2 * table.steady_pages, "{entries}");
            assert!(
                (entries..=PARTS * ENTRIES_PER_PAGE * 3 + 16 * entries)
                    .contains(&(page_count(&table) * ENTRIES_PER_PAGE)),
                "{entries}"
            );
        }
        assert_eq!(page_count(&table), PARTS * table.steady_pages);
    }

    #[test]
    fn a_table_at_its_steady_size_does_not_grow_however_long_it_is_used() {
        let (mut rng, mut table) = (SmallRng::seed_from_u64(1), Table::new(20_000, Height(1)));
        table.reserve(100_000);
        let buckets = page_count(&table);
        for height in 1..=10_000 {
            table.set_floor(Height(height).minus(99));
            for _ in 0..1000 {
                table.insert(
                    Fingerprint { tag: rng.random(), rest: rng.random() },
                    in_chain(height),
                );
            }
        }
        assert_eq!(page_count(&table), buckets);
    }

    #[test]
    fn a_fingerprint_has_two_different_buckets_in_one_page() {
        let mut table = Table::new(10_000, Height(1));
        table.reserve(50_000);
        for bits in 0..=u64::from(u16::MAX) {
            let [first, second] =
                table.homes(Fingerprint { tag: 0, rest: bits * 0x1_0001_0001_0001 });
            assert!(first != second && first / PAGE_BUCKETS == second / PAGE_BUCKETS);
        }
    }

    #[test]
    fn the_extreme_places_survive_packing() {
        let table = Table::new(1, Height(1));
        for (parcel, index) in [(0, 0), (PARCELS as u16 - 1, (1 << INDEX_BITS) - 1)] {
            let entry = Entry { place: Place::Pool { parcel, index }, submitted: false };
            assert!(table.is_live(pack(entry)));
            assert_eq!(table.unpack(pack(entry)), entry);
        }
    }
}
