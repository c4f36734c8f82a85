//! What a submitter tells its caller.

use arma_wire::{BlockNumber, Refusal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The transactions with these tickets are in the memory of enough parties, or ordered.
    Accepted(&'a [u64]),
    /// Comes only with `until_ordered`, after `Accepted`. The position is unknown where the
    /// parties' answers told of the ordering before the ledger did, as they do for a repeat.
    Ordered {
        ticket: u64,
        position: Option<Position>,
    },
    Refused {
        ticket: u64,
        reason: Refusal,
    },
    /// Nothing has got through for some seconds, for the reasons given. The submitter goes on.
    Waiting(&'a str),
}

/// A transaction's place in the ledger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub block: BlockNumber,
    /// Within the block, from 0.
    pub index: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    pub accepted: u64,
    /// Counted only with `until_ordered`.
    pub ordered: u64,
    /// By the parties. A call that gave [`crate::Error::Refused`] does not count.
    pub refused: u64,
    /// Of the accepted, those that had been submitted before. The ledger holds each once.
    pub repeats: u64,
}

pub(super) type Listener = Box<dyn FnMut(Event<'_>) + Send>;

pub(super) struct Report {
    listener: Listener,
    pub(super) summary: Summary,
}

impl Report {
    pub(super) fn new(listener: Listener) -> Self {
        Self { listener, summary: Summary::default() }
    }

    pub(super) fn tell(&mut self, event: Event<'_>) {
        match event {
            Event::Accepted(tickets) => self.summary.accepted += tickets.len() as u64,
            Event::Ordered { .. } => self.summary.ordered += 1,
            Event::Refused { .. } => self.summary.refused += 1,
            Event::Waiting(_) => {}
        }
        (self.listener)(event);
    }

    /// Rises whenever a transaction gets further.
    pub(super) fn progress(&self) -> u64 {
        self.summary.accepted + self.summary.ordered + self.summary.refused
    }
}
