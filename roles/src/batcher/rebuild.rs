//! Reads the window and the unordered batches back before a batcher signs or proposes anything.
//!
//! The window is read from the head downward, so each batch names the one to read next. What the
//! log lacks is fetched from peers and mended.

use std::convert::Infallible;

use arma_wire::log::{Records, Span};
use arma_wire::message::FetchBatches;
use arma_wire::{Batch, BatchId, BlockNumber, Height, Message, NodeId, Time};

use super::chain::Chain;
use super::marks::Recollection;
use super::table::{Entry, Place};
use crate::follow::{Asker, BatchFetch, Holders};
use crate::node::{Outbox, Ticket};

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    ReadWindow,
    FetchWindow,
    ReadUnordered,
    Done,
}

pub(super) struct Rebuild {
    stage: Stage,
    /// The id of the batch below the window's start.
    wanted: BatchId,
    reading: Option<Ticket>,
    marks: Recollection,
    /// Downward, and not yet mended.
    fetched: Vec<Batch>,
    pub(super) asker: Asker,
}

impl Rebuild {
    pub(super) fn new(chain: &Chain) -> Self {
        let (wanted, asker) = (chain.ordered.head, Self::asker_for(chain));
        Self {
            stage: Stage::ReadWindow,
            wanted,
            reading: None,
            marks: Recollection::default(),
            fetched: Vec::new(),
            asker,
        }
    }

    /// A window may reach back to before any party's removal.
    pub(super) fn asker_for(chain: &Chain) -> Asker {
        Asker::new(Holders::of_batches(
            &chain.newest,
            chain.signer.node(),
            chain.shard,
            BlockNumber(0),
        ))
    }

    pub(super) fn is_done(&self) -> bool {
        self.stage == Stage::Done
    }

    pub(super) fn handle_read(&mut self, ticket: Ticket, run: Records, chain: &mut Chain) {
        if self.reading.take_if(|reading| *reading == ticket).is_none() {
            return;
        }
        if let Some(damage) = &run.damage {
            tracing::warn!(node = %chain.signer.node(), "{damage}");
        }
        let mut progressed = false;
        for batch in run.records.into_iter().map_while(|bytes| Batch::parse(bytes).ok()) {
            match self.stage {
                Stage::ReadWindow if self.wants(&batch, chain) => self.reach_back(&batch, chain),
                // After `arma recover` the log may go on far beyond the ledger.
                Stage::ReadUnordered
                    if *batch.place() == chain.next_place() && chain.has_room() =>
                {
                    chain.recall(batch);
                }
                _ => break,
            }
            progressed = true;
        }
        if !progressed {
            self.stage =
                if self.stage == Stage::ReadWindow { Stage::FetchWindow } else { Stage::Done };
        }
    }

    pub(super) fn handle_batch(
        &mut self,
        now: Time,
        from: NodeId,
        batch: &Batch,
        chain: &mut Chain,
    ) {
        if self.stage == Stage::FetchWindow && self.wants(batch, chain) && batch.is_intact() {
            self.asker.credit(now, from);
            self.reach_back(batch, chain);
            self.fetched.push(batch.clone());
        }
    }

    /// Says when to call again.
    pub(super) fn poll(&mut self, now: Time, chain: &mut Chain, out: &mut Outbox) -> Time {
        let fetched_bytes: usize = self.fetched.iter().map(|batch| batch.archive().len()).sum();
        let is_over = !self.asker.is_open()
            || chain.window.is_whole()
            || fetched_bytes >= BatchFetch::BUDGET_BYTES as usize;
        if fetched_bytes > 0 && is_over {
            self.fetched.reverse();
            chain.store.mend(&std::mem::take(&mut self.fetched), out);
            self.stage = Stage::ReadWindow;
        }
        if self.stage == Stage::ReadWindow && chain.window.is_whole() {
            self.stage = Stage::ReadUnordered;
            chain.marks = std::mem::take(&mut self.marks).finish();
            chain.tip_marks = chain.marks.clone();
        }
        let (below, budget_bytes) = (chain.window.start().minus(1), BatchFetch::BUDGET_BYTES);
        let (first, last) = match self.stage {
            _ if self.reading.is_some() => return Time::NEVER,
            Stage::Done => return now,
            Stage::ReadWindow => (below, Height(1)),
            Stage::ReadUnordered => (chain.tip().next(), Height(u64::MAX)),
            Stage::FetchWindow => {
                if let Some((source, request)) = self.asker.ask(now, out) {
                    let (shard, last) = (chain.shard, Height(1));
                    let fetch = FetchBatches { request, shard, first: below, last, budget_bytes };
                    out.send(source, Message::FetchBatches(fetch));
                }
                return self.asker.wake_at();
            }
        };
        let span = Span { first: first.0, last: last.0, budget_bytes: budget_bytes as usize };
        self.reading = Some(out.read(chain.store.log(), span));
        Time::NEVER
    }

    fn wants(&self, batch: &Batch, chain: &Chain) -> bool {
        !chain.window.is_whole() && batch.id() == self.wanted
    }

    fn reach_back(&mut self, batch: &Batch, chain: &mut Chain) {
        let prints = chain.fingerprinter.of(batch.transactions());
        chain.reserve(prints.len());
        chain.window.reach_back(batch.weight());
        self.marks.reach_back(batch);
        chain.pool.table.set_floor(chain.window.start());
        let entry = Entry { place: Place::Chain(batch.height()), submitted: true };
        let Ok(()) = chain.pool.table.for_each(&prints, |table, _, print| {
            if table.find(print).is_none() {
                table.insert(print, entry);
            }
            Ok::<_, Infallible>(())
        });
        self.wanted = batch.place().previous;
    }
}
