//! Finds where to cut a ledger that is over its limit at the start, by halving its header log.

use arma_wire::archive::Archivable;
use arma_wire::log::{Records, Span};
use arma_wire::units::Size;
use arma_wire::{BlockNumber, CertifiedHeader, Header};

use super::extent::Extent;
use crate::node::{LogId, Outbox, Ticket};

pub(super) struct Trim {
    /// The cut is at a block from `low` on and below `high`, or else at `best`.
    low: BlockNumber,
    high: BlockNumber,
    pub(super) best: Option<Header>,
    reading: Option<Ticket>,
}

impl Trim {
    pub(super) fn between(low: BlockNumber, high: BlockNumber) -> Self {
        Self { low, high, best: None, reading: None }
    }

    fn middle(&self) -> BlockNumber {
        self.low.plus(self.high.since(self.low) / 2)
    }

    /// Says whether the search is over.
    pub(super) fn poll(&mut self, out: &mut Outbox) -> bool {
        if self.low < self.high && self.reading.is_none() {
            let block = self.middle().0;
            self.reading =
                Some(out.read(LogId::Headers, Span { first: block, last: block, budget_bytes: 0 }));
        }
        self.low >= self.high
    }

    pub(super) fn awaits(&self, ticket: Ticket) -> bool {
        self.reading == Some(ticket)
    }

    /// A damaged header only makes the cut an earlier one.
    pub(super) fn handle_read(&mut self, run: &Records, newest: &Header, limit: Size) {
        self.reading = None;
        let read = run.records.first().and_then(|it| CertifiedHeader::from_archive(it).ok());
        match read.filter(|it| Extent::may_start_after(&it.header, newest, limit)) {
            Some(certified) => {
                (self.low, self.best) = (self.middle().next(), Some(certified.header))
            }
            None => self.high = self.middle(),
        }
    }
}
