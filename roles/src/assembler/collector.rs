//! Gets one shard's ordered batches onto the party's disk for an assembler.
//!
//! Its party's batcher sends each batch as soon as it is synced there, mostly before the header.
//! An assembler that shares that batcher's log then has nothing to write. Any other writes the
//! batch to a log of its own at once, and replaces it if a header orders a different one.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use arma_wire::message::{FetchBatches, Fetched};
use arma_wire::{
    Batch, BlockNumber, Header, Height, Message, Network, NodeId, OrderedBatch, ShardId, Time,
};

use crate::follow::{Asker, BatchFetch, BatchStore, Holders, TURN};
use crate::node::{Outbox, Write};

/// Batches that wait for their headers, and batches that wait for the rest of their block.
const HELD_BYTES: usize = 32 << 20;
const HELD_BATCHES: usize = 1024;

pub(super) struct Collector {
    own: NodeId,
    batcher: NodeId,
    /// `None` if the batcher's log is shared.
    pub(super) store: Option<BatchStore>,
    pub(super) fetch: BatchFetch,
    /// The sources to turn to when a shared log lacks an ordered batch.
    others: Holders,
    /// While it does, the last height that was passed on to it.
    mended: Option<Height>,
    pushed: BTreeMap<Height, Batch>,
    /// Matched with their headers, up to `claimed`, and not yet in a block.
    ready: VecDeque<Batch>,
    claimed: Height,
}

impl Collector {
    pub(super) fn new(
        network: &Network,
        own: NodeId,
        shard: ShardId,
        shares_logs: bool,
        last: &Header,
    ) -> Self {
        let batcher = own.party.batcher(shard);
        let (asker, trusted) = (Asker::only(batcher), shares_logs.then_some(batcher));
        let mut collector = Self {
            own,
            batcher,
            store: (!shares_logs).then(|| BatchStore::new(own, shard)),
            fetch: BatchFetch::new(asker, BatchFetch::BUDGET_BYTES, trusted),
            others: Holders::of_batches(network, own, shard, last.number),
            mended: None,
            pushed: BTreeMap::new(),
            ready: VecDeque::new(),
            claimed: last.shard(shard).height,
        };
        collector.choose_sources();
        collector
    }

    /// A new config has brought other parties.
    pub(super) fn turn_to(&mut self, others: Holders) {
        self.others = others;
        self.choose_sources();
    }

    fn choose_sources(&mut self) {
        self.fetch.asker = match (&self.store, self.mended) {
            (Some(_), _) => Asker::preferring(self.batcher, self.others.clone(), TURN),
            (None, Some(_)) => Asker::preferring(self.batcher, self.others.clone(), Duration::ZERO),
            (None, None) => Asker::only(self.batcher),
        };
    }

    /// The node whose log holds this shard's part of the ledger.
    pub(super) fn home(&self) -> NodeId {
        if self.store.is_some() { self.own } else { self.batcher }
    }

    pub(super) fn handle_batch(
        &mut self,
        now: Time,
        from: NodeId,
        batch: &Batch,
        out: &mut Outbox,
    ) {
        if self.store.is_none() && from != self.batcher {
            return self.pass_on(now, from, batch, out);
        }
        // What the batcher sends unasked goes the way below, which keeps a fetch from starting.
        let is_push = from == self.batcher && !self.fetch.asker.is_open();
        let is_fetched = !is_push && self.fetch.offer(now, from, batch);
        if is_fetched || from != self.batcher || batch.height() <= self.claimed {
            return;
        }
        let height = batch.height();
        match &mut self.store {
            Some(store) if store.get(height).is_some_and(|held| held.id() == batch.id()) => {}
            Some(_) if !batch.is_intact() => {}
            Some(store)
                if (height == self.claimed.next() || store.get(height.minus(1)).is_some())
                    && store.memory_bytes() < HELD_BYTES =>
            {
                store.append(batch.clone(), out);
            }
            _ => {
                self.pushed.insert(height, batch.clone());
                while is_too_much(self.pushed.values()) {
                    self.pushed.pop_last();
                }
            }
        }
    }

    /// Another party's copy counts only once the shared log has it, and gives it back.
    fn pass_on(&mut self, now: Time, from: NodeId, batch: &Batch, out: &mut Outbox) {
        if self.fetch.asker.is_asking(from)
            && self.mended.is_some_and(|last| last < batch.height())
            && self.fetch.wants(from, batch)
        {
            self.mended = Some(batch.height());
            self.fetch.asker.credit(now, from);
            self.mend(batch, out);
        }
    }

    /// A shared log that is past a wanted batch, and does not give it, must be mended from others.
    pub(super) fn handle_fetched(&mut self, now: Time, from: NodeId, fetched: &Fetched) {
        let is_lost = self.fetch.handle_fetched(now, from, fetched)
            && from == self.batcher
            && self.fetch.asker.first_lacks()
            && self.fetch.first_wanted().is_some_and(|wanted| wanted.height <= fetched.stored);
        if is_lost && self.store.is_none() && self.mended.replace(Height(0)).is_none() {
            self.choose_sources();
        }
    }

    /// Matches wanted batches with those on hand: all that the next block needs, and more while
    /// there is room.
    pub(super) fn claim(&mut self, next_block_ends: Height, out: &mut Outbox) {
        while let Some(wanted) = self.fetch.first_wanted()
            && (wanted.height <= next_block_ends || !is_too_much(self.ready.iter()))
            && let Some(batch) = self.obtain(&wanted, out)
        {
            self.claimed = wanted.height;
            self.ready.push_back(batch);
        }
        self.pushed = self.pushed.split_off(&self.claimed.next());
        self.store.iter_mut().for_each(|store| store.trim(self.claimed));
    }

    fn obtain(&mut self, wanted: &OrderedBatch, out: &mut Outbox) -> Option<Batch> {
        let is_wanted = |batch: &Batch| batch.id() == wanted.id;
        let stored = self.store.as_ref().and_then(|store| store.get(wanted.height));
        if let Some(batch) = stored.cloned().filter(is_wanted) {
            self.fetch.pass();
            return Some(batch);
        }
        let pushed = self.pushed.remove(&wanted.height).filter(is_wanted);
        let pushed = pushed.inspect(|_| self.fetch.pass());
        let batch = pushed.or_else(|| Some(self.fetch.take()?.1))?;
        match &mut self.store {
            Some(store) => store.append(batch.clone(), out),
            None if self.mended.take().is_some() => self.choose_sources(),
            None => {}
        }
        Some(batch)
    }

    /// Whether the batches up to `height` are here and synced.
    pub(super) fn has(&self, height: Height) -> bool {
        self.claimed >= height
            && self.store.as_ref().is_none_or(|store| store.synced_height(height) == height)
    }

    pub(super) fn take(&mut self) -> Option<Batch> {
        self.ready.pop_front()
    }

    /// How often every node that may have the next batch has failed to give it.
    pub(super) fn fruitless_passes(&self) -> usize {
        let asks_others = self.store.is_some() || self.mended.is_some();
        if asks_others { self.fetch.asker.fruitless_passes() } else { 0 }
    }

    /// Starts again above `height`.
    pub(super) fn skip_to(&mut self, height: Height) {
        self.fetch.clear();
        self.ready.clear();
        self.claimed = height;
    }

    /// Puts a good copy of an ordered batch in the ledger's log.
    pub(super) fn mend(&self, batch: &Batch, out: &mut Outbox) {
        match &self.store {
            Some(store) => store.mend(std::slice::from_ref(batch), out),
            None => out.send(self.batcher, Message::Mend(batch.clone())),
        }
    }

    pub(super) fn prune(&self, below: Height, out: &mut Outbox) {
        if let Some(store) = &self.store {
            out.write(store.log(), Write::Prune { below: below.0 });
        }
    }

    pub(super) fn serve(
        &mut self,
        now: Time,
        to: NodeId,
        fetch: FetchBatches,
        first_block: BlockNumber,
        out: &mut Outbox,
    ) {
        let stored =
            self.store.as_ref().map_or(Height(0), |store| store.synced_height(self.claimed));
        let (request, shard) = (fetch.request, fetch.shard);
        let end = Fetched { request, shard, stored, first_block: Some(first_block) };
        match &mut self.store {
            Some(store) => store.serve(now, to, fetch, end, out),
            None => out.send(to, Message::Fetched(end)),
        }
    }

    /// Asks for what is missing, and says when to call again.
    pub(super) fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        let Some(wanted) = self.fetch.first_wanted() else { return Time::NEVER };
        let is_stored = self.store.as_ref().and_then(|store| store.get(wanted.height));
        if self.pushed.contains_key(&wanted.height)
            || is_stored.is_some_and(|b| b.id() == wanted.id)
        {
            return Time::NEVER;
        }
        // The batcher sends in order, so a later batch means that this one is not coming.
        if !self.pushed.is_empty() {
            self.fetch.hurry();
        }
        self.fetch.poll(now, out)
    }
}

fn is_too_much<'a>(batches: impl ExactSizeIterator<Item = &'a Batch>) -> bool {
    batches.len() > HELD_BATCHES
        || batches.map(|batch| batch.archive().len()).sum::<usize>() > HELD_BYTES
}
