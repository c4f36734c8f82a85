//! Looks for transactions in the ledger, where receipts will not do.
//!
//! That is so for all frames if too few of the parties can give receipts. Otherwise it is so only
//! for a frame that is too old, or whose receipts stay away.

use std::time::{Duration, Instant};

use arma_wire::BlockNumber;

use super::Dispatch;
use crate::submit::pending::PendingFrame;
use crate::submit::search::Search;
use crate::{Block, Position};

/// Without receipts, how long the ledger is still read after the last frame, in case another follows.
const IDLE_SEARCH: Duration = Duration::from_secs(5);

impl Dispatch {
    /// While this is some block, [`Self::handle_block`] wants the blocks after it.
    pub(in crate::submit) fn read_to(&self) -> Option<BlockNumber> {
        self.search.as_ref().map(|search| search.read_to)
    }

    pub(in crate::submit) fn handle_block(&mut self, block: &Block, now: Instant) {
        let Some(search) = &mut self.search else { return };
        let transactions = block
            .batches()
            .iter()
            .flat_map(|batch| batch.items())
            .map(|item| (item.bytes, item.in_session().is_none()));
        // A session's payload may equal a transaction, and is not that transaction.
        for (index, (transaction, _)) in
            (0..).zip(transactions).filter(|(_, (_, is_plain))| *is_plain)
        {
            search.find(transaction, |(frame, at)| {
                let is_it = |pending: &&mut PendingFrame| {
                    pending.draft.transactions.get(at as usize) == transaction
                };
                let Some(pending) = self.open.get_mut(&frame).filter(is_it) else { return false };
                let position = Position { block: block.number(), index };
                pending.mark_read(at as usize, position, self.rules, &mut self.report);
                true
            });
        }
        search.read_to = block.number();
        self.settle_those_through(now);
        self.renew();
    }

    pub(super) fn start_searching(&mut self, after: BlockNumber) {
        if self.search.is_none() && !self.rules.sends_runs {
            let oldest =
                self.open.values().filter_map(PendingFrame::since).fold(after, BlockNumber::min);
            let search = self.search.insert(Search::new(oldest));
            self.open.iter().for_each(|(frame, pending)| search.add(*frame, pending));
        }
    }

    pub(super) fn plan_search(&mut self, now: Instant) {
        if self.has_open() {
            self.busy_at = now;
        }
        if now - self.busy_at > IDLE_SEARCH {
            self.search = None;
        } else if let Some(newest) = self.newest.filter(|_| self.lacks_receipts()) {
            self.start_searching(newest);
        }
    }

    /// Searches while single frames need it, and no longer.
    pub(super) fn search_for_stragglers(&mut self) {
        let stragglers = self.open.values().filter(|it| it.needs_ledger || it.renew_at.is_some());
        match stragglers.filter_map(PendingFrame::since).next() {
            Some(since) => self.start_searching(since),
            None if self.lacks_receipts() => {}
            None => self.search = None,
        }
    }

    /// Whether enough receipts might not come, were F parties to keep silent.
    fn lacks_receipts(&self) -> bool {
        let givers = self.peers.iter().filter(|peer| !peer.is_old).count();
        let needed = (2 * self.rules.witnesses - 1).min(self.peers.len()).max(self.rules.witnesses);
        self.rules.until_ordered && givers < needed
    }
}
