//! One shard's batch log with its newest batches in memory, and the answers to those who fetch.

use std::collections::{BTreeMap, VecDeque};

use arma_wire::log::{Records, Span};
use arma_wire::message::{FetchBatches, Fetched};
use arma_wire::{Batch, Height, Message, NodeId, ShardId, Time};

use super::BatchFetch;
use super::limits::reads_allowed;
use super::served::Served;
use crate::node::{LogId, Outbox, Ticket, Write};

/// Of settled batches, this much stays in memory for peers that are a little behind.
const CACHE_BYTES: usize = 4 << 20;
/// Fetching pauses while this much waits for the disk.
const BACKLOG_BYTES: usize = 32 << 20;
/// So that one answer does not flood the asker with small batches.
const ANSWER_BATCHES: u64 = 512;

#[derive(Debug)]
pub(crate) struct BatchStore {
    own: NodeId,
    log: LogId,
    /// The end of the log, at consecutive heights, each with the ticket of its write.
    recent: VecDeque<(Batch, Ticket)>,
    recent_bytes: usize,
    synced: Ticket,
    reads: BTreeMap<Ticket, (NodeId, Fetched)>,
    served: Served,
}

impl BatchStore {
    pub(crate) fn new(own: NodeId, shard: ShardId) -> Self {
        let (recent, reads, synced, served) = Default::default();
        Self { own, log: LogId::Batches(shard), recent, recent_bytes: 0, synced, reads, served }
    }

    pub(crate) fn log(&self) -> LogId {
        self.log
    }

    /// Writes the batch, which withdraws any at its height and above.
    pub(crate) fn append(&mut self, batch: Batch, out: &mut Outbox) {
        let ticket = out.append(self.log, batch.height().0, batch.archive().clone());
        self.keep(batch, ticket);
    }

    /// Takes note of a batch that is at the log's end already.
    pub(crate) fn recall(&mut self, batch: Batch) {
        self.keep(batch, Ticket::default());
    }

    fn keep(&mut self, batch: Batch, ticket: Ticket) {
        let is_in_the_way =
            |(last, _): &mut (Batch, Ticket)| last.height().next() != batch.height();
        while let Some((withdrawn, _)) = self.recent.pop_back_if(is_in_the_way) {
            self.recent_bytes -= withdrawn.archive().len();
        }
        self.recent_bytes += batch.archive().len();
        self.recent.push_back((batch, ticket));
    }

    /// The batch at `height`, if it is still in memory.
    pub(crate) fn get(&self, height: Height) -> Option<&Batch> {
        self.entry(height).map(|(batch, _)| batch)
    }

    /// Whether the log's batch at `height`, if it has one, is durable.
    pub(crate) fn is_synced(&self, height: Height) -> bool {
        self.entry(height).is_none_or(|(_, ticket)| *ticket <= self.synced)
    }

    /// The greatest height up to `limit` below which nothing waits for the disk.
    pub(crate) fn synced_height(&self, limit: Height) -> Height {
        self.unsynced().next().map_or(limit, |batch| limit.min(batch.height().minus(1)))
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.recent_bytes
    }

    pub(crate) fn is_backlogged(&self) -> bool {
        self.unsynced().map(|batch| batch.archive().len()).sum::<usize>() >= BACKLOG_BYTES
    }

    /// Gives the batches that have just become durable.
    pub(crate) fn handle_synced(&mut self, ticket: Ticket) -> Vec<Batch> {
        let first = self.first_unsynced();
        self.synced = ticket;
        self.recent.range(first..self.first_unsynced()).map(|(batch, _)| batch.clone()).collect()
    }

    /// Lets go of synced batches up to `settled` that the cache has no room for.
    pub(crate) fn trim(&mut self, settled: Height) {
        let may_go = |(batch, ticket): &mut (Batch, Ticket)| {
            batch.height() <= settled && *ticket <= self.synced
        };
        while self.recent_bytes > CACHE_BYTES || self.recent.len() > ANSWER_BATCHES as usize {
            let Some((batch, _)) = self.recent.pop_front_if(may_go) else { break };
            self.recent_bytes -= batch.archive().len();
        }
    }

    /// Stores good copies, at consecutive rising heights, in place of damaged or missing ones.
    pub(crate) fn mend(&self, batches: &[Batch], out: &mut Outbox) {
        if let Some(first) = batches.first() {
            let records = batches.iter().map(|batch| batch.archive().clone()).collect();
            out.write(self.log, Write::Mend { first: first.height().0, records });
        }
    }

    /// Answers with synced batches only, and then with `end`.
    pub(crate) fn serve(
        &mut self,
        now: Time,
        to: NodeId,
        fetch: FetchBatches,
        end: Fetched,
        out: &mut Outbox,
    ) {
        if to.party != self.own.party {
            self.served.begin_answer(now, to);
        }
        let FetchBatches { first, last, .. } = fetch;
        let last = last.clamp(first.minus(ANSWER_BATCHES), first.plus(ANSWER_BATCHES));
        let budget_bytes = fetch.budget_bytes.min(BatchFetch::BUDGET_BYTES) as usize;
        let on_disk = self.recent.front().map_or(end.stored, |(batch, _)| batch.height().minus(1));
        let allowed = reads_allowed(self.own, to);
        if first <= on_disk && self.reads.values().filter(|(node, _)| *node == to).count() < allowed
        {
            let span = Span { first: first.0, last: last.min(on_disk).0, budget_bytes };
            self.reads.insert(out.read(self.log, span), (to, end));
            return;
        }
        let mut sent_bytes = 0;
        for step in 0..=first.0.abs_diff(last.0) {
            let height = if last < first { first.minus(step) } else { first.plus(step) };
            let batch = self.get(height).filter(|_| self.is_synced(height));
            let Some(batch) = batch.filter(|_| step == 0 || sent_bytes < budget_bytes) else {
                break;
            };
            sent_bytes += batch.archive().len();
            self.send(to, batch.clone(), out);
        }
        out.send(to, Message::Fetched(end));
    }

    pub(crate) fn awaits(&self, ticket: Ticket) -> bool {
        self.reads.contains_key(&ticket)
    }

    pub(crate) fn handle_read(&mut self, ticket: Ticket, run: Records, out: &mut Outbox) {
        let Some((to, end)) = self.reads.remove(&ticket) else { return };
        if let Some(damage) = run.damage {
            tracing::warn!(node = %self.own, "{damage}");
        }
        for batch in run.records.into_iter().map_while(|bytes| Batch::parse(bytes).ok()) {
            self.send(to, batch, out);
        }
        out.send(to, Message::Fetched(end));
    }

    fn send(&mut self, to: NodeId, batch: Batch, out: &mut Outbox) {
        out.charge(to.party, self.served.price(to, &batch));
        out.send(to, Message::Batch(batch));
    }

    fn entry(&self, height: Height) -> Option<&(Batch, Ticket)> {
        let index = height.0.checked_sub(self.recent.front()?.0.height().0)?;
        self.recent.get(usize::try_from(index).ok()?)
    }

    fn first_unsynced(&self) -> usize {
        self.recent.partition_point(|(_, ticket)| *ticket <= self.synced)
    }

    fn unsynced(&self) -> impl Iterator<Item = &Batch> {
        self.recent.range(self.first_unsynced()..).map(|(batch, _)| batch)
    }
}
