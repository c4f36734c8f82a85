//! How a batcher applies headers: in order, and each only with its batches.

use std::collections::VecDeque;
use std::sync::Arc;

use arma_wire::{BlockNumber, CertifiedHeader, Header, Time};

use super::chain::Chain;
use super::offer::Offer;
use super::offers::Offers;
use crate::follow::{Asker, BatchFetch, Feed, Holders, PENDING_HEADERS};
use crate::node::Outbox;

/// An idle shard saves its place this often, which bounds the headers that a restart reads again.
const SAVE_BLOCKS: u64 = 1024;
/// Missing batches taken in one turn, so that catching up leaves other nodes their share.
const TURN_BYTES: usize = 4 << 20;

/// What has changed, beyond the chain's height.
pub(super) enum Change {
    /// The unordered batches died, and their transactions wait again.
    Overridden,
    /// And perhaps a new config.
    NewTerm,
    /// History was skipped, and the chain must start again from this header.
    Skipped(Arc<CertifiedHeader>),
}

pub(super) struct Following {
    pub(super) feed: Feed,
    pub(super) fetch: BatchFetch,
    pending: VecDeque<Arc<CertifiedHeader>>,
    /// The turn ended with more to apply.
    has_more: bool,
}

impl Following {
    pub(super) fn new(now: Time, chain: &Chain) -> Self {
        Self {
            feed: Feed::new(chain.newest.clone(), chain.signer.node(), chain.applied, now),
            fetch: BatchFetch::new(asker_for(chain), BatchFetch::BUDGET_BYTES, None),
            pending: VecDeque::new(),
            has_more: false,
        }
    }

    pub(super) fn adopt(&mut self, chain: &Chain) {
        self.feed.adopt(chain.newest.clone());
        self.fetch.asker = asker_for(chain);
    }

    /// Whether the chain's next batch is ordered already.
    pub(super) fn is_behind(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Gives up on the history from block `needed` on, if it is gone for good.
    pub(super) fn skip_if_gone(&mut self, needed: BlockNumber, fruitless_passes: usize) {
        if self.feed.skip_if_gone(needed, fruitless_passes) {
            self.pending.clear();
            self.fetch.clear();
        }
    }

    /// Takes headers from the feed, and notes which batches they order.
    pub(super) fn gather(&mut self, chain: &Chain) -> Option<Change> {
        while self.pending.len() < PENDING_HEADERS {
            let certified = self.feed.pop()?;
            let last = self.pending.back().map_or(chain.applied, |last| last.header.number);
            if certified.header.number != last.next() {
                self.pending.clear();
                self.fetch.clear();
                return Some(Change::Skipped(certified));
            }
            let batches = certified.header.batches_of(chain.shard);
            batches.filter(|b| b.height > chain.ordered.height).for_each(|b| self.fetch.want(*b));
            self.pending.push_back(certified);
        }
        None
    }

    /// Applies headers until one lacks a batch or changes something.
    pub(super) fn apply(
        &mut self,
        now: Time,
        chain: &mut Chain,
        offers: &mut Offers,
        out: &mut Outbox,
    ) -> Option<Change> {
        let mut taken_bytes = 0;
        self.has_more = false;
        while let Some(certified) = self.pending.front().cloned() {
            let header = &certified.header;
            while chain.ordered.height < header.shard(chain.shard).height {
                let wanted = self.fetch.first_wanted()?;
                match chain.unordered_id(wanted.height) {
                    Some(id) if id == wanted.id => self.fetch.pass(),
                    Some(_) => {
                        chain.kill_unordered();
                        return Some(Change::Overridden);
                    }
                    None if chain.store.is_backlogged() => return None,
                    None if taken_bytes >= TURN_BYTES => {
                        self.has_more = true;
                        return None;
                    }
                    None => {
                        let offered = offers.take_ordered(&wanted, chain);
                        let offered = offered.inspect(|_| self.fetch.pass());
                        let fetched = || Some(Offer::whole(Time::START, self.fetch.take()?.1));
                        let offer = offered.or_else(fetched)?;
                        taken_bytes += offer.batch.archive().len();
                        chain.extend_unchecked(offer, out);
                    }
                }
                chain.order_first(now, header, out);
            }
            self.pending.pop_front();
            self.has_more = true;
            if let Some(change) = finish(header, chain, out) {
                return Some(change);
            }
        }
        None
    }

    /// Asks for what is missing, and says when to call again.
    pub(super) fn poll(&mut self, now: Time, offers: &Offers, out: &mut Outbox) -> Time {
        if std::mem::take(&mut self.has_more) {
            return now;
        }
        // The primary sends in order, so a later batch means that this one is not coming.
        if self.fetch.first_wanted().is_some_and(|wanted| offers.skip(wanted.height)) {
            self.fetch.hurry();
        }
        self.fetch.poll(now, out).min(self.feed.poll(now, out))
    }
}

fn asker_for(chain: &Chain) -> Asker {
    Asker::new(Holders::of_batches(&chain.newest, chain.signer.node(), chain.shard, chain.applied))
}

fn finish(header: &Header, chain: &mut Chain, out: &mut Outbox) -> Option<Change> {
    chain.applied = header.number;
    chain.has_seen_time |= header.time().is_some();
    // The first block has turned out to have no time, so no primary would take these.
    if !chain.takes_runs() {
        chain.lines.evict_all(&mut chain.pool);
    }
    let term = header.shard(chain.shard).term;
    let is_new_term = term != chain.term();
    if is_new_term {
        chain.kill_unordered();
        chain.ordered.term = term;
    }
    if chain.applied.since(chain.saved) >= SAVE_BLOCKS {
        chain.save(out);
    }
    is_new_term.then_some(Change::NewTerm)
}
