//! Serves one client blocks from any height, and then live, as fast as it takes them.
//!
//! Old blocks are fetched like any others, first from this party's own logs. What those fail to
//! give comes from other parties, and mends them.

use std::collections::BTreeSet;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use arma_wire::archive::Archivable;
use arma_wire::frame::Limit;
use arma_wire::message::{End, FetchHeaders, Fetched, Headers, Read};
use arma_wire::units::Size;
use arma_wire::{Batch, BlockNumber, CertifiedHeader, Message, Network, NodeId, ShardId, Time};

use super::collector::Collector;
use super::ledger::Ledger;
use crate::follow::{Asker, BatchFetch, Holders};
use crate::node::{Action, ClientId, LogId, Outbox, Write};

/// This much is sent before waiting for the client to take it, and fetched at a time.
const WINDOW_BYTES: usize = 4 << 20;
/// What a message counts for besides its batch.
const MESSAGE_BYTES: usize = 4096;

/// What may wait for a reader however fast it is: a window and the message that fills it, with room
/// for headers that are larger than they count for.
pub fn most_unread(network: &Network) -> Size {
    Size((2 * WINDOW_BYTES + Limit::from_nodes(network).0) as u64)
}

enum Item {
    Header(Arc<CertifiedHeader>),
    Batch(Batch),
    /// The next that this shard's fetch wants.
    Missing(ShardId),
}

/// What all readers read from.
pub(super) struct Stored<'a> {
    pub(super) network: &'a Network,
    pub(super) own: NodeId,
    pub(super) ledger: &'a Ledger,
    pub(super) collectors: &'a [Collector],
}

pub(super) struct Reader {
    client: ClientId,
    /// The block being sent, and the first that is not in `plan`.
    pub(super) current: BlockNumber,
    pub(super) next: BlockNumber,
    last: Option<BlockNumber>,
    /// Those whose batches it is sent.
    shards: BTreeSet<ShardId>,
    plan: VecDeque<Item>,
    headers: Asker,
    batches: BTreeMap<ShardId, BatchFetch>,
    /// Since the client last took all that was sent.
    sent_bytes: usize,
}

impl Reader {
    pub(super) fn new(
        client: ClientId,
        read: Read,
        shards: BTreeSet<ShardId>,
        stored: &Stored<'_>,
    ) -> Self {
        let from = read.from.max(BlockNumber(1));
        Self {
            client,
            current: from,
            next: from,
            last: (!read.follow).then_some(stored.ledger.newest.number),
            shards,
            plan: VecDeque::new(),
            headers: stored.header_asker(),
            batches: BTreeMap::new(),
            sent_bytes: 0,
        }
    }

    /// A new config has brought other parties to mend from.
    pub(super) fn adopt(&mut self, stored: &Stored<'_>) {
        self.headers = stored.header_asker();
        self.batches.iter_mut().for_each(|(shard, fetch)| fetch.asker = stored.batch_asker(*shard));
    }

    pub(super) fn handle_drained(&mut self) {
        self.sent_bytes = 0;
    }

    pub(super) fn handle_batch(&mut self, now: Time, from: NodeId, batch: &Batch) {
        if let Some(fetch) = self.batches.get_mut(&batch.place().shard) {
            fetch.offer(now, from, batch);
        }
    }

    pub(super) fn handle_fetched(&mut self, now: Time, from: NodeId, fetched: &Fetched) {
        if let Some(fetch) = self.batches.get_mut(&fetched.shard) {
            fetch.handle_fetched(now, from, fetched);
        }
    }

    pub(super) fn handle_link_down(&mut self, now: Time, node: NodeId) {
        self.headers.handle_link_down(now, node);
        self.batches.values_mut().for_each(|fetch| fetch.asker.handle_link_down(now, node));
    }

    pub(super) fn awaits(&self, from: NodeId, answer: &Headers) -> bool {
        self.headers.awaits(from, answer.request)
    }

    pub(super) fn handle_headers(
        &mut self,
        now: Time,
        from: NodeId,
        answer: Headers,
        stored: &Stored<'_>,
        out: &mut Outbox,
    ) {
        let (first, is_own) = (self.next, from == stored.own);
        let mut records = Vec::new();
        for certified in answer.headers {
            if certified.header.number != self.next
                || self.next > self.last.unwrap_or(stored.ledger.newest.number)
                || (!is_own && certified.verify(stored.network).is_err())
            {
                break;
            }
            records.extend(
                (!is_own && self.headers.first_lacks()).then(|| certified.to_archive().into()),
            );
            self.headers.credit(now, from);
            self.plan_block(Arc::new(certified), None, stored);
        }
        if !records.is_empty() {
            out.write(LogId::Headers, Write::Mend { first: first.0, records });
        }
        self.headers.handle_end(now, from, answer.request);
    }

    /// Sends what it can, and says when to call again, or `None` once the read is over.
    pub(super) fn poll(
        &mut self,
        now: Time,
        stored: &Stored<'_>,
        out: &mut Outbox,
    ) -> Option<Time> {
        let ledger = stored.ledger;
        while self.sent_bytes < WINDOW_BYTES {
            if self.plan.is_empty() {
                self.current = self.next;
            }
            let end = match self.last {
                Some(last) if self.current > last => Some(End::Newest(last)),
                _ if self.current < ledger.extent.first_block() => {
                    Some(End::Gone(ledger.extent.first_block()))
                }
                _ => None,
            };
            if let Some(end) = end {
                out.reply(self.client, Message::End(end));
                return None;
            }
            match self.plan.pop_front() {
                Some(Item::Header(certified)) => {
                    self.current = certified.header.number;
                    self.send(Message::Header(certified), 0, out);
                }
                Some(Item::Batch(batch)) => self.send_batch(batch, out),
                Some(Item::Missing(shard)) => {
                    let (fetch, collector) =
                        (self.batches.get_mut(&shard)?, &stored.collectors[shard.index()]);
                    let Some((from, batch)) = fetch.take() else {
                        self.plan.push_front(Item::Missing(shard));
                        fetch.hurry();
                        return Some(fetch.poll(now, out));
                    };
                    if from != collector.home() && fetch.asker.first_lacks() {
                        collector.mend(&batch, out);
                    }
                    self.send_batch(batch, out);
                }
                None if self.next > ledger.newest.number => break,
                None => match ledger.recent(self.next) {
                    Some(block) => {
                        self.plan_block(block.certified.clone(), Some(&block.batches), stored)
                    }
                    None => return Some(self.fetch_headers(now, out)),
                },
            }
        }
        Some(Time::NEVER)
    }

    fn fetch_headers(&mut self, now: Time, out: &mut Outbox) -> Time {
        if let Some((source, request)) = self.headers.ask(now, out) {
            out.send(source, Message::FetchHeaders(FetchHeaders { request, from: self.next }));
        }
        self.headers.wake_at()
    }

    fn plan_block(
        &mut self,
        certified: Arc<CertifiedHeader>,
        batches: Option<&[Batch]>,
        stored: &Stored<'_>,
    ) {
        self.next = self.next.next();
        self.plan.push_back(Item::Header(certified.clone()));
        match batches {
            Some(batches) => {
                let wanted =
                    batches.iter().filter(|batch| self.shards.contains(&batch.place().shard));
                self.plan.extend(wanted.cloned().map(Item::Batch));
            }
            None => {
                for batch in
                    certified.header.batches.iter().filter(|it| self.shards.contains(&it.shard))
                {
                    let new_fetch = || stored.fetch_for(batch.shard);
                    self.batches.entry(batch.shard).or_insert_with(new_fetch).want(*batch);
                    self.plan.push_back(Item::Missing(batch.shard));
                }
            }
        }
    }

    fn send_batch(&mut self, batch: Batch, out: &mut Outbox) {
        let size_bytes = batch.archive().len();
        self.send(Message::Batch(batch), size_bytes, out);
    }

    fn send(&mut self, message: Message, size_bytes: usize, out: &mut Outbox) {
        out.reply(self.client, message);
        self.sent_bytes += size_bytes + MESSAGE_BYTES;
        if self.sent_bytes >= WINDOW_BYTES {
            out.push(Action::AwaitDrain(self.client));
        }
    }
}

impl Stored<'_> {
    fn header_asker(&self) -> Asker {
        let others = Holders::of_headers(self.network, self.own, self.ledger.newest.number);
        Asker::preferring(self.own, others, Duration::ZERO)
    }

    fn batch_asker(&self, shard: ShardId) -> Asker {
        let others = Holders::of_batches(self.network, self.own, shard, self.ledger.newest.number);
        Asker::preferring(self.collectors[shard.index()].home(), others, Duration::ZERO)
    }

    fn fetch_for(&self, shard: ShardId) -> BatchFetch {
        let (home, asker) = (self.collectors[shard.index()].home(), self.batch_asker(shard));
        BatchFetch::new(asker, (WINDOW_BYTES / self.collectors.len()) as u32, Some(home))
    }
}
