//! Gets one shard's ordered batches from whoever has them, checked against their ids.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use arma_wire::message::{FetchBatches, Fetched};
use arma_wire::{Batch, Height, Message, NodeId, OrderedBatch, Time};

use super::Asker;
use crate::node::Outbox;

/// A batch that a header orders is usually on its way. Ask for it only after this long.
const GRACE: Duration = Duration::from_millis(40);

#[derive(Debug)]
pub(crate) struct BatchFetch {
    /// At consecutive heights.
    wanted: VecDeque<OrderedBatch>,
    arrived: BTreeMap<Height, (NodeId, Batch)>,
    arrived_bytes: usize,
    budget_bytes: u32,
    /// Its batches were hashed before they reached its log, and the log has checksums.
    trusted: Option<NodeId>,
    ask_at: Time,
    pub(crate) asker: Asker,
}

impl BatchFetch {
    /// What a node that is catching up asks for at a time.
    pub(crate) const BUDGET_BYTES: u32 = 8 << 20;

    pub(crate) fn new(asker: Asker, budget_bytes: u32, trusted: Option<NodeId>) -> Self {
        let (wanted, arrived) = Default::default();
        Self {
            wanted,
            arrived,
            arrived_bytes: 0,
            budget_bytes,
            trusted,
            ask_at: Time::NEVER,
            asker,
        }
    }

    pub(crate) fn want(&mut self, batch: OrderedBatch) {
        self.wanted.push_back(batch);
    }

    pub(crate) fn first_wanted(&self) -> Option<OrderedBatch> {
        self.wanted.front().copied()
    }

    /// Whether the batch is a wanted one, and whole.
    pub(crate) fn wants(&self, from: NodeId, batch: &Batch) -> bool {
        let index = self.wanted.front().map_or(0, |first| batch.height().since(first.height));
        self.wanted.get(index as usize).is_some_and(|wanted| wanted.id == batch.id())
            && (self.trusted == Some(from) || batch.is_intact())
    }

    /// Keeps the batch if it is wanted and there is room.
    pub(crate) fn offer(&mut self, now: Time, from: NodeId, batch: &Batch) -> bool {
        let Some(first) = self.wanted.front() else { return false };
        let has_room = self.arrived_bytes < 2 * self.budget_bytes as usize;
        let keep = (has_room || batch.height() == first.height)
            && !self.arrived.contains_key(&batch.height())
            && self.wants(from, batch);
        if keep {
            self.asker.credit(now, from);
            self.arrived_bytes += batch.archive().len();
            self.arrived.insert(batch.height(), (from, batch.clone()));
        }
        keep
    }

    /// The first wanted batch and who sent it, once it is here.
    pub(crate) fn take(&mut self) -> Option<(NodeId, Batch)> {
        let (from, batch) = self.arrived.remove(&self.wanted.front()?.height)?;
        self.arrived_bytes -= batch.archive().len();
        self.wanted.pop_front();
        if self.wanted.is_empty() {
            self.ask_at = Time::NEVER;
        }
        Some((from, batch))
    }

    /// The caller has the first wanted batch by other means, so the next may well come so too.
    pub(crate) fn pass(&mut self) {
        if self.take().is_none() {
            self.wanted.pop_front();
        }
        self.ask_at = Time::NEVER;
        self.asker.forget_failures();
    }

    /// There is no point in waiting for the first wanted batch to come unasked.
    pub(crate) fn hurry(&mut self) {
        self.ask_at = Time::START;
    }

    pub(crate) fn clear(&mut self) {
        while !self.wanted.is_empty() {
            self.pass();
        }
    }

    pub(crate) fn handle_fetched(&mut self, now: Time, from: NodeId, fetched: &Fetched) -> bool {
        self.asker.handle_end(now, from, fetched.request)
    }

    /// Asks for the first wanted batch and those after it, and says when to call again.
    pub(crate) fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        let (Some(first), Some(last)) = (self.wanted.front(), self.wanted.back()) else {
            return Time::NEVER;
        };
        let first_held = self.arrived.keys().next();
        if first_held == Some(&first.height) {
            return Time::NEVER;
        }
        self.ask_at = self.ask_at.min(now + GRACE);
        if now < self.ask_at {
            return self.ask_at;
        }
        if let Some((source, request)) = self.asker.ask(now, out) {
            let fetch = FetchBatches {
                request,
                shard: first.shard,
                first: first.height,
                last: first_held.map_or(last.height, |held| held.minus(1)),
                budget_bytes: self.budget_bytes,
            };
            out.send(source, Message::FetchBatches(fetch));
        }
        self.asker.wake_at()
    }
}
