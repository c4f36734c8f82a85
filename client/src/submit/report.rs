//! What a submitter tells its caller.

use arma_wire::Refusal;

use crate::Position;

/// What a [`Submitter`](super::Submitter) has learnt of transactions, which it names by ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The transactions with these tickets are in the memory of enough parties, or ordered.
    Accepted(&'a [u64]),
    /// Comes only with `until_ordered`, after `Accepted`. A repeat of a transaction that was
    /// ordered before it was submitted has no position, or that of the earlier one.
    #[non_exhaustive]
    Ordered {
        /// As it was submitted.
        ticket: u64,
        /// Where it is in the ledger.
        position: Option<Position>,
    },
    /// It will never be ordered. This can follow `Accepted` if a new config rules it out.
    #[non_exhaustive]
    Refused {
        /// As it was submitted.
        ticket: u64,
        /// What F+1 parties agree on, or all that were named if they are fewer.
        reason: Refusal,
    },
    /// Nothing has got through for some seconds, for the reasons given. The submitter goes on.
    Waiting(&'a str),
}

/// How many transactions a [`Submitter`](super::Submitter) saw through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// By enough parties, whatever became of them afterwards.
    pub accepted: u64,
    /// Counted only with `until_ordered`.
    pub ordered: u64,
    /// By the parties. A call that gave [`crate::Error::Refused`] does not count.
    pub refused: u64,
    /// Of the accepted, those that had been submitted before. The ledger holds each once.
    pub repeats: u64,
}

pub(crate) type Listener = Box<dyn FnMut(Event<'_>) + Send>;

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
