//! Places for connections and for readers, of which no stranger or single client can keep all.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokio::sync::Notify;

use crate::block::Hash;
use crate::status::Rejection;

/// A connection's place, which is free again when the last share of it is dropped.
#[derive(Default)]
pub(crate) struct Seat {
    is_earned: AtomicBool,
    pub(crate) evicted: Notify,
}

impl Seat {
    /// The connection has had an envelope accepted or a seek admitted, so it is never evicted.
    pub(crate) fn earn(&self) {
        self.is_earned.store(true, Relaxed);
    }
}

pub(crate) struct Seats {
    limit: usize,
    /// Oldest first.
    taken: VecDeque<Weak<Seat>>,
}

impl Seats {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, taken: VecDeque::new() }
    }

    /// When all are taken, evicts the oldest connection that has not earned its own.
    pub(crate) fn take(&mut self) -> Option<Arc<Seat>> {
        self.taken.retain(|seat| seat.strong_count() > 0);
        if self.taken.len() >= self.limit {
            let may_go =
                |seat: &Weak<Seat>| seat.upgrade().is_none_or(|it| !it.is_earned.load(Relaxed));
            let oldest = self.taken.iter().position(may_go)?;
            self.taken.remove(oldest)?.upgrade().inspect(|seat| seat.evicted.notify_one());
        }
        let seat = Arc::default();
        self.taken.push_back(Arc::downgrade(&seat));
        Some(seat)
    }
}

/// The seeks being served, by the hash of the reader's key. An unsigned network knows none.
pub(crate) struct Readers {
    limit: usize,
    counts: Mutex<BTreeMap<Option<Hash>, usize>>,
}

pub(crate) struct Reading<'a>(&'a Readers, Option<Hash>);

impl Readers {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, counts: Mutex::default() }
    }

    /// One key gets a quarter of the places.
    pub(crate) fn admit(&self, reader: Option<Hash>) -> Result<Reading<'_>, Rejection> {
        let mut counts = self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        if counts.values().sum::<usize>() >= self.limit {
            return Err(Rejection::unavailable("it has all the readers that `readers` allows"));
        }
        let count = counts.entry(reader).or_default();
        if reader.is_some() && *count >= self.limit.div_ceil(4) {
            return Err(Rejection::unavailable(
                "the reader has a quarter of what `readers` allows",
            ));
        }
        *count += 1;
        Ok(Reading(self, reader))
    }
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        let mut counts = self.0.counts.lock().unwrap_or_else(PoisonError::into_inner);
        counts.entry(self.1).and_modify(|count| *count -= 1);
        counts.retain(|_, count| *count > 0);
    }
}
