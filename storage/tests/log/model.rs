//! What a log should hold, random work for it, and the tests' shorthand.

use std::collections::BTreeMap;

use arma_storage::{Disk, Entry, Log, LogError, Options, ReadDisk, Records, Recovered, Span};
use arma_wire::NetworkId;
use bytes::Bytes;
use futures_lite::future::block_on;
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::memory::MemoryDisk;

pub(crate) const NETWORK: NetworkId = NetworkId([7; 32]);
/// Small segments, so that a few appends fill one.
pub(crate) const SMALL: Options =
    Options { network: NETWORK, segment_bytes: 16 << 10, packs_from_bytes: u64::MAX, seed: 11 };
pub(crate) const PACKING: Options = Options { packs_from_bytes: 0, ..SMALL };
pub(crate) const USUAL: Options = Options { segment_bytes: 64 << 20, ..SMALL };

pub(crate) fn open(disk: &MemoryDisk, options: Options) -> (Log<MemoryDisk>, Recovered) {
    block_on(Log::open(disk.clone(), options)).unwrap()
}

pub(crate) fn payload(key: u64) -> Bytes {
    format!("<payload {key}>").into()
}

pub(crate) fn record(key: u64) -> Entry {
    Entry::Record { key, bytes: payload(key) }
}

pub(crate) fn text(key: u64, text: &'static str) -> Entry {
    Entry::Record { key, bytes: text.into() }
}

pub(crate) fn note(text: &'static str) -> Entry {
    Entry::Note(text.into())
}

pub(crate) async fn do_chores<D: Disk>(log: &Log<D>) -> Result<(), LogError> {
    while log.do_chore().await? {}
    Ok(())
}

/// Each entry as a group of its own.
pub(crate) fn append_each(log: &Log<MemoryDisk>, entries: impl IntoIterator<Item = Entry>) {
    entries.into_iter().for_each(|entry| block_on(log.append(&[entry])).unwrap());
}

pub(crate) fn read(log: &Log<MemoryDisk>, first: u64, last: u64) -> Records {
    block_on(log.read(Span { first, last, budget_bytes: usize::MAX }))
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Append(Vec<Entry>),
    Mend(u64, Vec<Bytes>),
    Prune(u64),
}

impl Step {
    pub(crate) async fn run<D: Disk>(&self, log: &Log<D>) -> Result<(), LogError> {
        match self {
            Self::Append(entries) => log.append(entries).await,
            Self::Mend(first, records) => log.mend(*first, records).await,
            Self::Prune(below) => log.prune(*below).await,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Model {
    pub(crate) records: BTreeMap<u64, Bytes>,
    note: Option<Bytes>,
    last_records: Vec<Bytes>,
    /// Whether `last_records` came from a mend, which no append continues.
    ends_mended: bool,
    /// Records below this may be gone.
    pruned_below: u64,
}

impl Model {
    pub(crate) fn last_key(&self) -> Option<u64> {
        self.records.keys().next_back().copied()
    }

    pub(crate) fn random_step(&self, rng: &mut SmallRng) -> Step {
        let bytes = |rng: &mut SmallRng| {
            let most = [1, 60, 700, 700, 6000][rng.random_range(0..5)];
            let mut bytes = vec![0; rng.random_range(0..most)];
            if rng.random_bool(0.9) {
                rng.fill(&mut bytes[..]);
            }
            Bytes::from(bytes)
        };
        let mut key = self.last_key().unwrap_or(3);
        match rng.random_range(0..12) {
            0 => {
                let first = (key + 2).saturating_sub(rng.random_range(0..8)).max(self.pruned_below);
                // Unlike any appended record, so that a read shows whether the mend took place.
                let records =
                    (0..rng.random_range(1..4)).map(|_| [&b"mend"[..], &bytes(rng)].concat());
                Step::Mend(first, records.map(Bytes::from).collect())
            }
            1 => Step::Prune(key.saturating_sub(rng.random_range(0..6))),
            2 | 3 => Step::Append((0..3).map(|_| Entry::Note(bytes(rng))).collect()),
            _ => {
                let entries = (0..rng.random_range(1..5)).map(|_| {
                    key = match rng.random_range(0..16) {
                        0 | 1 => return Entry::Note(bytes(rng)),
                        2..6 => key,
                        6 => key.saturating_sub(rng.random_range(1..5)).max(self.pruned_below),
                        7 => key + 3,
                        _ => key + 1,
                    };
                    Entry::Record { key, bytes: bytes(rng) }
                });
                Step::Append(entries.collect())
            }
        }
    }

    /// Each state that a crash during `step` may leave. The last is that of the finished step.
    pub(crate) fn outcomes(&self, step: &Step) -> Vec<Self> {
        let (mut model, mut outcomes) = (self.clone(), vec![self.clone()]);
        match step {
            Step::Append(entries) => outcomes.extend(entries.iter().map(|entry| {
                model.append(entry.clone());
                model.clone()
            })),
            Step::Mend(first, records) => {
                model.records.extend((*first..).zip(records.iter().cloned()));
                if Some(first + records.len() as u64 - 1) >= self.last_key() {
                    model.last_records = Vec::from_iter(records.last().cloned());
                    model.ends_mended = true;
                }
                outcomes.push(model);
            }
            Step::Prune(below) => outcomes[0].pruned_below = self.pruned_below.max(*below),
        }
        outcomes
    }

    pub(crate) fn apply(&mut self, step: &Step) {
        *self = self.outcomes(step).pop().unwrap();
    }

    fn append(&mut self, entry: Entry) {
        match entry {
            Entry::Note(note) => self.note = Some(note),
            Entry::Record { key, bytes } => {
                if std::mem::take(&mut self.ends_mended) || self.last_key() != Some(key) {
                    self.last_records.clear();
                }
                self.records.split_off(&key);
                self.records.insert(key, bytes.clone());
                self.last_records.push(bytes);
            }
        }
    }

    pub(crate) fn explains(&self, recovered: &Recovered) -> bool {
        let first_needed = self.records.range(self.pruned_below..).next().map(|(key, _)| *key);
        recovered.note == self.note
            && recovered.keys.as_ref().map(|keys| *keys.end()) == self.last_key()
            && recovered.keys.as_ref().map(|keys| *keys.start()) <= first_needed
            && recovered.last_records == self.last_records
    }

    /// Reads upward and downward from every key.
    pub(crate) async fn agrees_with<D: ReadDisk>(&self, log: &Log<D>) -> bool {
        let top = self.last_key().unwrap_or(0) + 8;
        for first in 0..top {
            for (last, step) in [(top, 1), (0, -1)] {
                let run = log.read(Span { first, last, budget_bytes: 8000 }).await;
                let is_needed = first >= self.pruned_below && self.records.contains_key(&first);
                let is_right = |(n, record): (i64, &Bytes)| {
                    self.records.get(&first.strict_add_signed(n * step)) == Some(record)
                };
                if run.damage.is_some()
                    || (is_needed && run.records.is_empty())
                    || !(0..).zip(&run.records).all(is_right)
                {
                    return false;
                }
            }
        }
        true
    }
}
