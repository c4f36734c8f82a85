//! What the load's threads share, and the work of the one that reads blocks back.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::Thread;
use std::time::{Duration, Instant};

use arma_client::{Client, Event, ReadOptions, Refusal};
use arma_wire::{BlockNumber, PartyId};

use super::meter::Meter;
use crate::Error;
use crate::bitmap::Bitmap;
use crate::workload::Workload;

/// How long the cluster may accept nothing before the run fails.
pub(super) const SUBMIT_TIMEOUT: Duration = Duration::from_secs(90);
/// How soon the reader notices that it is to stop, or to go to another party.
const READ_TICK: Duration = Duration::from_millis(50);

pub(super) struct Shared {
    pub(super) workload: Workload,
    /// No sequence number from this one on has been sent.
    pub(super) issued: AtomicU64,
    /// How many have been sent. A crowd leaves gaps, so it also lists them.
    pub(super) sent: AtomicU64,
    pub(super) sent_by_crowd: Mutex<Bitmap>,
    /// How many of them have been read.
    pub(super) ordered: AtomicU64,
    pub(super) accepted: Mutex<Bitmap>,
    pub(super) refusal: OnceLock<Refusal>,
    /// Sequence numbers to submit a second time.
    pub(super) again: Mutex<Vec<u64>>,
    pub(super) meter: Mutex<Meter>,
    pub(super) is_issuing: AtomicBool,
    pub(super) is_sending: AtomicBool,
    pub(super) is_abandoned: AtomicBool,
    pub(super) is_reading: AtomicBool,
    /// The party to read from, and the one that is being read from. 0 is any.
    pub(super) wanted_source: AtomicU16,
    pub(super) source: AtomicU16,
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    pub(super) fn new(workload: Workload, meter: Meter, source: Option<PartyId>) -> Self {
        let source = source.unwrap_or_default().0;
        Self {
            workload,
            issued: AtomicU64::new(0),
            sent: AtomicU64::new(0),
            sent_by_crowd: Mutex::default(),
            ordered: AtomicU64::new(0),
            accepted: Mutex::default(),
            refusal: OnceLock::new(),
            again: Mutex::default(),
            meter: Mutex::new(meter),
            is_issuing: AtomicBool::new(true),
            is_sending: AtomicBool::new(true),
            is_abandoned: AtomicBool::new(false),
            is_reading: AtomicBool::new(true),
            wanted_source: AtomicU16::new(source),
            source: AtomicU16::new(source),
        }
    }

    /// For a crowd's clients, before the transactions leave.
    pub(super) fn note_sent(&self, sequences: &[u64]) {
        let Some(highest) = sequences.iter().max() else { return };
        self.issued.fetch_max(highest + 1, Release);
        self.sent.fetch_add(sequences.len() as u64, Relaxed);
        let mut sent = lock(&self.sent_by_crowd);
        for sequence in sequences {
            sent.insert(*sequence);
        }
    }

    pub(super) fn note(&self, event: Event<'_>) {
        match event {
            Event::Accepted(sequences) => {
                let mut accepted = lock(&self.accepted);
                for sequence in sequences {
                    accepted.insert(*sequence);
                }
            }
            Event::Refused { reason, .. } => drop(self.refusal.set(reason)),
            _ => {}
        }
    }

    /// `sender` is woken after each block, if it waits for room.
    pub(super) fn read(
        &self,
        client: &Client,
        mut from: BlockNumber,
        sender: Option<Thread>,
    ) -> Result<(), Error> {
        while self.is_reading.load(Relaxed) {
            let source = self.wanted_source.load(Relaxed);
            let party = (source != 0).then_some(PartyId(source));
            let options = ReadOptions::default().starting_at(from).party(party).follow(true);
            let mut reader = client.reader(options)?;
            while self.is_reading.load(Relaxed) && self.wanted_source.load(Relaxed) == source {
                if let Some(block) = reader.next_within(READ_TICK)? {
                    let mut meter = lock(&self.meter);
                    meter.note_block(
                        &block,
                        Instant::now(),
                        &self.workload,
                        self.issued.load(Acquire),
                    );
                    self.ordered.store(meter.record.seen.count(), Relaxed);
                    sender.iter().for_each(Thread::unpark);
                }
                self.source.store(source, Relaxed);
            }
            from = reader.cursor();
        }
        Ok(())
    }
}
