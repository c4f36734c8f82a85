//! The transactions that a batcher has accepted and not yet seen ordered.
//!
//! They stay in the parcels in which they came. Each is *waiting*, or *in flight* while an
//! unordered batch holds it. A parcel leaves when the last of its transactions is ordered, a new
//! config takes it apart, or it is a run that has lost its place, and for no other reason. The primary's drafts and the secondary's time
//! buckets only list parcels.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Range;

use arma_wire::RunHead;
use arma_wire::Time;
use arma_wire::{Height, PartyId, Transactions, TransactionsBuilder};

use super::fingerprint::Fingerprint;
use super::table::{Entry, Place, Table};

/// In place of the height of the batch that holds a transaction.
const WAITING: Height = Height(u64::MAX);
/// Below every ordered height: another parcel answers for this copy.
const ELSEWHERE: Height = Height(0);

/// Names a parcel, and nothing once it has left. Keys sort by arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ParcelKey {
    serial: u64,
    slot: u16,
}

pub(super) struct Parcel {
    serial: u64,
    name: u64,
    transactions: Transactions,
    prints: Vec<Fingerprint>,
    held_by: Vec<Height>,
    waiting: usize,
    last_holder: Height,
    forwarder: Option<PartyId>,
    stay: Option<Stay>,
}

/// For the monitor: when a client's parcel came and was pooled, and the transactions that it counts for.
#[derive(Clone, Copy)]
pub(super) struct Stay {
    pub(super) arrived_at: Time,
    pub(super) pooled_at: Time,
    pub(super) count: u64,
}

impl Parcel {
    pub(super) fn size_bytes(&self) -> usize {
        self.transactions.size_bytes()
    }

    pub(super) fn count(&self) -> usize {
        self.prints.len()
    }

    pub(super) fn waiting_count(&self) -> usize {
        self.waiting
    }

    /// Its only entry, with that one's fingerprint. A run always has a parcel to itself.
    pub(super) fn lone(&self) -> Option<(&[u8], Fingerprint)> {
        (self.count() == 1).then(|| (self.transactions.get(0), self.prints[0]))
    }

    /// Its name, if all of it waits and the other parties are likely to have it too.
    pub(super) fn name_in_outline(&self) -> Option<u64> {
        (self.waiting == self.prints.len() && self.forwarder.is_none()).then_some(self.name)
    }

    pub(super) fn copy_whole(&self, to: &mut TransactionsBuilder, prints: &mut Vec<Fingerprint>) {
        to.append(&self.transactions);
        prints.extend_from_slice(&self.prints);
    }

    pub(super) fn copy_waiting(&self, to: &mut TransactionsBuilder, prints: &mut Vec<Fingerprint>) {
        if self.waiting == self.prints.len() {
            return self.copy_whole(to, prints);
        }
        for (transaction, print) in self.waiting() {
            to.push(transaction);
            prints.push(print);
        }
    }

    pub(super) fn waiting(&self) -> impl Iterator<Item = (&[u8], Fingerprint)> {
        let all = self.transactions.iter().zip(&self.prints).zip(&self.held_by);
        all.filter(|(_, height)| **height == WAITING).map(|((bytes, print), _)| (bytes, *print))
    }

    pub(super) fn unordered(&self, ordered: Height) -> impl Iterator<Item = &[u8]> {
        let all = self.transactions.iter().zip(&self.held_by);
        all.filter(move |(_, height)| **height > ordered).map(|(bytes, _)| bytes)
    }
}

/// What became of a parcel's transactions.
#[derive(Debug, Default)]
pub(super) struct Admitted {
    /// `None` if none of them needed pooling.
    pub(super) key: Option<ParcelKey>,
    pub(super) ordered: Vec<Range<u32>>,
    pub(super) repeats: u32,
    /// The parcels in which earlier copies wait.
    pub(super) waiting_in: Vec<ParcelKey>,
}

pub(super) struct Pool {
    pub(super) table: Table,
    parcels: Parcels,
    pub(super) misses: Misses,
}

/// Running totals of transactions that a batch brought before their clients did.
#[derive(Clone, Copy, Default)]
pub(super) struct Misses {
    pub(super) lacked: u64,
    /// Of those, the ones that a client sent afterwards.
    pub(super) came_late: u64,
}

#[derive(Default)]
struct Parcels {
    slots: Vec<Option<Parcel>>,
    free: Vec<u16>,
    last_serial: u64,
    /// The newest under each name.
    named: BTreeMap<u64, u16>,
    /// Those with nothing waiting, by the height whose ordering lets them go.
    in_flight: BTreeMap<Height, Vec<u16>>,
    /// By forwarder, and under `None` for clients.
    usage: BTreeMap<Option<PartyId>, Usage>,
}

/// What the parcels from one source take up.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub(super) parcels: usize,
    pub(super) transactions: usize,
    pub(super) bytes: usize,
}

impl Usage {
    /// With each transaction's fingerprint and mark.
    pub(super) fn memory_bytes(&self) -> usize {
        self.bytes + self.transactions * (size_of::<Fingerprint>() + size_of::<Height>())
    }
}

impl Pool {
    pub(super) fn new(table: Table) -> Self {
        Self { table, parcels: Parcels::default(), misses: Misses::default() }
    }

    pub(super) fn usage(&self, forwarder: Option<PartyId>) -> Usage {
        self.parcels.usage.get(&forwarder).copied().unwrap_or_default()
    }

    pub(super) fn transactions(&self) -> usize {
        self.parcels.usage.values().map(|usage| usage.transactions).sum()
    }

    /// Whether places can tell one more parcel apart.
    pub(super) fn has_slot(&self) -> bool {
        !self.parcels.free.is_empty() || self.parcels.slots.len() < super::table::PARCELS
    }

    /// Forgets a parcel, and gives its forwarder.
    pub(super) fn evict(&mut self, key: ParcelKey) -> Option<PartyId> {
        let parcel = self.parcels.slots[usize::from(key.slot)].as_ref()?;
        for (_, print) in parcel.waiting() {
            self.table.find(print).into_iter().for_each(|(slot, _)| self.table.remove(slot));
        }
        let forwarder = parcel.forwarder;
        if let Some(in_flight) = self.parcels.in_flight.get_mut(&parcel.last_holder) {
            in_flight.retain(|slot| *slot != key.slot);
        }
        self.parcels.remove(key.slot);
        forwarder
    }

    pub(super) fn get(&self, key: ParcelKey) -> Option<&Parcel> {
        let parcel = self.parcels.slots.get(usize::from(key.slot))?.as_ref()?;
        (parcel.serial == key.serial).then_some(parcel)
    }

    pub(super) fn note_stay(&mut self, key: ParcelKey, stay: Stay) {
        self.parcels.slots[usize::from(key.slot)].iter_mut().for_each(|it| it.stay = Some(stay));
    }

    /// Of the parcels whose last transactions are in the batch at `height`.
    pub(super) fn stays_ending_at(&self, height: Height) -> impl Iterator<Item = Stay> {
        let slots = self.parcels.in_flight.get(&height).into_iter().flatten();
        slots.filter_map(|slot| self.parcels.slots[usize::from(*slot)].as_ref()?.stay)
    }

    pub(super) fn named(&self, name: u64) -> Option<&Parcel> {
        let in_slot = |slot: &u16| self.parcels.slots[usize::from(*slot)].as_ref();
        self.parcels.named.get(&name).and_then(in_slot).or_else(|| {
            let alike = self.parcels.named.range(name >> 32 << 32..=name | u64::from(u32::MAX));
            let mut alike = alike.take(MOST_ALIKE).filter_map(|(_, slot)| in_slot(slot));
            alike.find(|it| it.transactions.len() == 1 && v1_name_of_lone(it) == name)
        })
    }

    /// All parcels, oldest first.
    pub(super) fn keys(&self) -> Vec<ParcelKey> {
        let mut keys: Vec<_> = (0..self.parcels.slots.len() as u16)
            .filter_map(|slot| self.parcels.key(slot))
            .collect();
        keys.sort_unstable();
        keys
    }

    /// Pools what is neither pooled nor ordered. The caller keeps the parcels below
    /// [`super::table::PARCELS`].
    pub(super) fn admit(
        &mut self,
        transactions: Transactions,
        prints: Vec<Fingerprint>,
        forwarder: Option<PartyId>,
        ordered: Height,
    ) -> Admitted {
        let slot = self.parcels.free.last().copied().unwrap_or(self.parcels.slots.len() as u16);
        let (mut admitted, from_client) = (Admitted::default(), forwarder.is_none());
        let mut held_by = Vec::with_capacity(prints.len());
        let Ok(()) = self.table.for_each(&prints, |table, index, print| {
            let Some((found, entry)) = table.find(print) else {
                let place = Place::Pool { parcel: slot, index: index as u16 };
                table.insert(print, Entry { place, submitted: from_client });
                held_by.push(WAITING);
                return Ok::<_, Infallible>(());
            };
            admitted.repeats += u32::from(entry.submitted);
            self.misses.came_late += u64::from(from_client && !entry.submitted);
            table.set(found, Entry { submitted: entry.submitted | from_client, ..entry });
            held_by.push(match entry.place {
                Place::Chain(height) if height > ordered => height,
                Place::Chain(_) => {
                    extend_runs(&mut admitted.ordered, index as u32);
                    ELSEWHERE
                }
                Place::Pool { parcel, .. } => {
                    if admitted.waiting_in.last().is_none_or(|last| last.slot != parcel) {
                        admitted.waiting_in.extend(self.parcels.key(parcel));
                    }
                    ELSEWHERE
                }
            });
            Ok(())
        });
        if held_by.iter().any(|height| *height > ordered) {
            let (serial, name, waiting, last_holder) = (0, name_of(&transactions), 0, ELSEWHERE);
            let parcel = Parcel {
                serial,
                name,
                transactions,
                prints,
                held_by,
                waiting,
                last_holder,
                forwarder,
                stay: None,
            };
            admitted.key = self.parcels.insert(slot, parcel);
        }
        admitted
    }

    /// Records that the batch at `height` holds these transactions. `check` sees where each was,
    /// and may stop it, after which [`Self::release`] must undo the ones before.
    pub(super) fn hold<E>(
        &mut self,
        prints: &[Fingerprint],
        height: Height,
        mut check: impl FnMut(usize, Option<Place>) -> Result<(), E>,
    ) -> Result<(), E> {
        let place = Place::Chain(height);
        self.table.for_each(prints, |table, index, print| {
            let found = table.find(print);
            check(index, found.map(|(_, entry)| entry.place))?;
            match found {
                None => {
                    self.misses.lacked += 1;
                    table.insert(print, Entry { place, submitted: false });
                }
                Some((slot, entry)) => {
                    table.set(slot, Entry { place, ..entry });
                    if let Place::Pool { parcel, index } = entry.place {
                        self.parcels.hold(parcel, index, height);
                    }
                }
            }
            Ok(())
        })
    }

    /// The batches above `kept` have died. What they held waits again.
    pub(super) fn release<'a>(
        &mut self,
        dead: impl Iterator<Item = &'a Fingerprint>,
        kept: Height,
    ) {
        for print in dead {
            if let Some((slot, Entry { place: Place::Chain(height), .. })) = self.table.find(*print)
                && height > kept
            {
                self.table.remove(slot);
            }
        }
        self.parcels.in_flight.clear();
        for ParcelKey { slot, .. } in self.keys() {
            let Some(parcel) = &mut self.parcels.slots[usize::from(slot)] else { continue };
            let submitted = parcel.forwarder.is_none();
            for ((index, print), height) in (0..).zip(&parcel.prints).zip(&mut parcel.held_by) {
                if *height > kept && *height != WAITING {
                    *height = if self.table.find(*print).is_some() { ELSEWHERE } else { WAITING };
                    if *height == WAITING {
                        let place = Place::Pool { parcel: slot, index };
                        self.table.insert(*print, Entry { place, submitted });
                    }
                }
            }
            self.parcels.recount(slot);
        }
    }

    /// Lets go of the parcels whose transactions are all ordered.
    pub(super) fn settle(&mut self, ordered: Height) {
        let later = self.parcels.in_flight.split_off(&ordered.next());
        for slot in std::mem::replace(&mut self.parcels.in_flight, later).into_values().flatten() {
            self.parcels.remove(slot);
        }
    }
}

impl Parcels {
    fn key(&self, slot: u16) -> Option<ParcelKey> {
        Some(ParcelKey { serial: self.slots.get(usize::from(slot))?.as_ref()?.serial, slot })
    }

    fn insert(&mut self, slot: u16, parcel: Parcel) -> Option<ParcelKey> {
        let usage = self.usage.entry(parcel.forwarder).or_default();
        usage.parcels += 1;
        usage.transactions += parcel.prints.len();
        usage.bytes += parcel.size_bytes();
        if self.free.pop().is_none() {
            self.slots.push(None);
        }
        self.last_serial += 1;
        self.named.insert(parcel.name, slot);
        self.slots[usize::from(slot)] = Some(Parcel { serial: self.last_serial, ..parcel });
        self.recount(slot);
        self.key(slot)
    }

    fn remove(&mut self, slot: u16) {
        let Some(parcel) = self.slots[usize::from(slot)].take() else { return };
        self.free.push(slot);
        if self.named.get(&parcel.name) == Some(&slot) {
            self.named.remove(&parcel.name);
        }
        let usage = self.usage.entry(parcel.forwarder).or_default();
        usage.parcels -= 1;
        usage.transactions -= parcel.prints.len();
        usage.bytes -= parcel.size_bytes();
    }

    /// Counts a parcel that is not listed as in flight, and lists it if it is.
    fn recount(&mut self, slot: u16) {
        let Some(parcel) = &mut self.slots[usize::from(slot)] else { return };
        let holders = parcel.held_by.iter().copied().filter(|height| *height != WAITING);
        parcel.waiting = parcel.held_by.len() - holders.clone().count();
        parcel.last_holder = holders.max().unwrap_or(ELSEWHERE);
        if parcel.waiting == 0 {
            self.in_flight.entry(parcel.last_holder).or_default().push(slot);
        }
    }

    #[inline]
    fn hold(&mut self, slot: u16, index: u16, height: Height) {
        let parcel = self.slots[usize::from(slot)].as_mut().expect("the table names live parcels");
        parcel.held_by[usize::from(index)] = height;
        parcel.last_holder = height;
        parcel.waiting -= 1;
        if parcel.waiting == 0 {
            self.in_flight.entry(height).or_default().push(slot);
        }
    }
}

#[inline]
fn extend_runs(runs: &mut Vec<Range<u32>>, index: u32) {
    match runs.last_mut() {
        Some(last) if last.end == index => last.end += 1,
        _ => runs.push(index..index + 1),
    }
}

/// How many parcels with the same first transaction are tried for a name of version 1.
const MOST_ALIKE: usize = 4;

/// Version 1 hashes a lone transaction twice, which leaves its name only 32 bits of chance.
fn v1_name_of_lone(parcel: &Parcel) -> u64 {
    let hash = parcel.name >> 32;
    hash << 32 | (hash ^ u64::from(parcel.transactions.size_bytes() as u32))
}

/// What an outline calls the parcel. It is the same at every party, and costs little.
fn name_of(parcel: &Transactions) -> u64 {
    let ends = match parcel.len() {
        0 => return 0,
        // A run may be long, and its start holds its signature.
        1 if RunHead::parse(parcel.get(0)).is_some() => {
            [&parcel.get(0)[..40], &parcel.get(0)[40..80]]
        }
        1 => [parcel.get(0), &parcel.get(0)[parcel.get(0).len() / 2..]],
        count => [parcel.get(0), parcel.get(count - 1)],
    };
    let [first, last] = ends.map(crc32fast::hash);
    u64::from(first) << 32 | u64::from(last ^ parcel.size_bytes() as u32)
}
