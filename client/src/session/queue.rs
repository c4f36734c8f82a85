//! One session's payloads, from when they get their numbers until their run is ordered.
//!
//! They gather in small chunks, each with one promise for all its payloads. A run is as many whole
//! chunks as may leave, and is never cut anew.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

use arma_wire::Transactions;

use super::promise::Promise;
use crate::{Error, Position};

/// No more than a client's first window.
const CHUNK_BYTES: usize = 8 << 10;
/// What keeping track of a chunk takes at most.
const CHUNK_OVERHEAD_BYTES: usize = 256;

/// Where a chunk's first payload was ordered.
type Fate = Arc<Promise<Option<Position>>>;

/// One payload's part in a promise.
pub(crate) struct Stake {
    pub(super) number: u64,
    pub(crate) fate: Fate,
    index: u32,
}

impl Stake {
    pub(crate) fn position_after(&self, first: Option<Position>) -> Option<Position> {
        first.map(|first| Position { index: first.index.saturating_add(self.index), ..first })
    }
}

pub(super) struct Chunk {
    bytes: Vec<u8>,
    ends: Vec<u32>,
    fate: Fate,
}

impl Chunk {
    pub(super) fn payloads(&self) -> impl Iterator<Item = &[u8]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).map(|(start, end)| &self.bytes[*start as usize..*end as usize])
    }

    pub(super) fn count(&self) -> u32 {
        self.ends.len() as u32
    }

    /// What it adds to a run.
    pub(super) fn size_bytes(&self) -> usize {
        self.bytes.len() + self.ends.len() * Transactions::size_of_one(0)
    }
}

struct Sent {
    ticket: u64,
    chunks: Vec<(Fate, u32)>,
    cost_bytes: usize,
    outcome: Option<Option<Position>>,
}

#[derive(Default)]
pub(super) struct Queue {
    /// The numbers of the last payload that was put in, that left in a run, and that is ordered.
    pub(super) last: u64,
    pub(super) last_sent: u64,
    pub(super) last_ordered: u64,
    unsent: VecDeque<Chunk>,
    pub(super) unsent_bytes: usize,
    sent: VecDeque<Sent>,
    /// The memory that all of it holds.
    pub(super) cost_bytes: usize,
}

impl Queue {
    pub(super) fn after(last: u64) -> Self {
        Self { last, last_sent: last, last_ordered: last, ..Self::default() }
    }

    /// `write` fills in the payload. `room_bytes` is the most that a run may hold.
    pub(super) fn push(
        &mut self,
        len: usize,
        room_bytes: usize,
        write: impl FnOnce(&mut [u8]),
    ) -> Stake {
        let (size_bytes, most_bytes) =
            (Transactions::size_of_one(len), CHUNK_BYTES.min(room_bytes));
        if self.unsent.back().is_none_or(|last| last.size_bytes() + size_bytes > most_bytes) {
            // One that follows another is likely to fill up.
            let bytes =
                Vec::with_capacity(if self.unsent.is_empty() { len } else { most_bytes.max(len) });
            let ends = Vec::with_capacity(bytes.capacity() / size_bytes);
            self.unsent.push_back(Chunk { bytes, ends, fate: Promise::new() });
            self.cost_bytes += CHUNK_OVERHEAD_BYTES;
        }
        let chunk = self.unsent.back_mut().expect("there is one by now");
        let (start, index) = (chunk.bytes.len(), chunk.count());
        chunk.bytes.resize(start + len, 0);
        write(&mut chunk.bytes[start..]);
        chunk.ends.push(chunk.bytes.len() as u32);
        self.last += 1;
        self.unsent_bytes += size_bytes;
        self.cost_bytes += size_bytes;
        Stake { number: self.last, fate: chunk.fate.clone(), index }
    }

    /// The chunks of the next run: as many as fit, and at least one.
    pub(super) fn cut(&mut self, ticket: u64, most_bytes: usize) -> Vec<Chunk> {
        let (mut chunks, mut size_bytes) = (Vec::new(), 0);
        while let Some(chunk) = self
            .unsent
            .pop_front_if(|next| size_bytes == 0 || size_bytes + next.size_bytes() <= most_bytes)
        {
            size_bytes += chunk.size_bytes();
            self.last_sent += u64::from(chunk.count());
            chunks.push(chunk);
        }
        self.unsent_bytes -= size_bytes;
        let fates = chunks.iter().map(|chunk| (chunk.fate.clone(), chunk.count())).collect();
        let cost_bytes = size_bytes + chunks.len() * CHUNK_OVERHEAD_BYTES;
        self.sent.push_back(Sent { ticket, chunks: fates, cost_bytes, outcome: None });
        chunks
    }

    /// Promises are kept in the order of their numbers, whatever the order of the receipts.
    pub(super) fn note_ordered(
        &mut self,
        ticket: u64,
        first: Option<Position>,
        woken: &mut Vec<Waker>,
    ) {
        if let Ok(at) = self.sent.binary_search_by_key(&ticket, |sent| sent.ticket) {
            self.sent[at].outcome = Some(first);
        }
        while let Some(sent) = self.sent.pop_front_if(|sent| sent.outcome.is_some()) {
            self.settle(sent, None, woken);
        }
    }

    /// Gives the tickets of the runs that were under way.
    pub(super) fn fail(&mut self, error: &Error, woken: &mut Vec<Waker>) -> Vec<u64> {
        let tickets = self.sent.iter().map(|sent| sent.ticket).collect();
        std::mem::take(&mut self.sent)
            .into_iter()
            .for_each(|sent| self.settle(sent, Some(error), woken));
        self.unsent.drain(..).for_each(|chunk| chunk.fate.keep(Err(error.clone()), woken));
        (self.unsent_bytes, self.cost_bytes) = (0, 0);
        tickets
    }

    fn settle(&mut self, sent: Sent, error: Option<&Error>, woken: &mut Vec<Waker>) {
        self.cost_bytes -= sent.cost_bytes;
        let mut before = 0;
        for (fate, count) in sent.chunks {
            let shift = |it: Position| Position { index: it.index.saturating_add(before), ..it };
            match (sent.outcome, error) {
                (None, Some(error)) => fate.keep(Err(error.clone()), woken),
                (first, _) => {
                    self.last_ordered += u64::from(count);
                    fate.keep(Ok(first.flatten().map(shift)), woken);
                }
            }
            before += count;
        }
    }
}
