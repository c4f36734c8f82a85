//! Tells clients, through their routers, where their transactions were ordered.
//!
//! A parcel whose client wants a receipt leaves its fingerprints here. It makes no difference
//! whether the parcel is new, is sent again, or comes after its block: the table says which batch
//! holds a transaction, and one look there serves all that follow it in that batch. So a frame
//! costs one look for each block that passes while it waits.
//!
//! A batch that has left memory is read back by `lookup`, slowly, so that a client which asks about
//! old transactions holds up no other.

mod lookup;

use std::collections::VecDeque;

use arma_wire::message::{OrderedRange, Position, Receipt, ReceiptRequest, Sessions};
use arma_wire::{BlockNumber, Height, NodeId, RunHead, Time};

use self::lookup::{Found, Lookup};
use super::chain::Chain;
use super::fingerprint::Fingerprint;
use super::replies::Replies;
use super::table::Place;
use crate::node::Outbox;

/// What keeping a request takes, besides its fingerprints and indexes.
const REQUEST_BYTES: usize = 512;
/// The requests that may wait for a lookup: in all, and from one connection. One that finds no
/// room is dropped, and its client sends the frame again or reads the ledger.
const MOST_SLOW: usize = 4096;
const MOST_SLOW_EACH: usize = 256;
const MOST_SLOW_BYTES: usize = 16 << 20;
/// The batches that are read back for one request.
const MOST_LOOKUPS: u32 = 64;

struct Request {
    router: NodeId,
    request: ReceiptRequest,
    since: BlockNumber,
    prints: Vec<Fingerprint>,
    /// If the frame is a run.
    run: Option<RunHead>,
    /// The transactions before this one are dealt with.
    next: usize,
    lookups: u32,
    /// It was unordered when it came.
    has_waited: bool,
}

enum Progress {
    Done,
    AwaitsBlock,
    /// The next transaction is in the batch at this height, which must be looked up.
    AwaitsLookup(Height),
}

#[derive(Default)]
pub(super) struct Receipts {
    unordered: Vec<Request>,
    /// The ordered height when those were last looked at.
    height: Height,
    /// Those that wait for a lookup, which take turns.
    slow: VecDeque<(Height, Request)>,
    slow_bytes: usize,
    pub(super) lookup: Lookup,
    /// Of those that wait for a block. The slow ones must not count against new parcels.
    pub(super) memory_bytes: usize,
}

impl Receipts {
    /// For a parcel that has just been pooled.
    pub(super) fn add(
        &mut self,
        (router, request): (NodeId, ReceiptRequest),
        since: BlockNumber,
        (prints, run): (Vec<Fingerprint>, Option<RunHead>),
        chain: &mut Chain,
        replies: &mut Replies,
    ) {
        if request.indexes.as_ref().is_none_or(|indexes| indexes.len() == prints.len()) {
            // A run that is sent again is never another one that happens to be equal.
            let since = if run.is_some() { BlockNumber(0) } else { since };
            let request = Request {
                router,
                request,
                since,
                prints,
                run,
                next: 0,
                lookups: 0,
                has_waited: false,
            };
            self.advance(request, None, chain, replies);
        }
    }

    /// Sends the receipts that have become known, and says when to call again.
    pub(super) fn poll(
        &mut self,
        now: Time,
        chain: &mut Chain,
        replies: &mut Replies,
        out: &mut Outbox,
    ) -> Time {
        if std::mem::replace(&mut self.height, chain.ordered.height) != chain.ordered.height {
            self.memory_bytes = 0;
            for request in std::mem::take(&mut self.unordered) {
                self.advance(request, None, chain, replies);
            }
        }
        while let Some((height, _)) = self.slow.front() {
            let height = *height;
            let mut found = match self.lookup.poll(now, height, chain, out) {
                Ok(found) => found,
                Err(wake_at) => return wake_at,
            };
            let (served, others) =
                std::mem::take(&mut self.slow).into_iter().partition(|(at, _)| *at == height);
            self.slow = others;
            for (_, request) in served {
                self.slow_bytes -= request.memory_bytes();
                if let Some(found) = &mut found {
                    self.advance(request, Some(found), chain, replies);
                }
            }
        }
        Time::NEVER
    }

    fn advance(
        &mut self,
        mut request: Request,
        found: Option<&mut Found>,
        chain: &mut Chain,
        replies: &mut Replies,
    ) {
        let mut ranges = Vec::new();
        let progress = request.advance(found, chain, &mut ranges);
        let ReceiptRequest { to, frame, .. } = request.request;
        if let (Progress::Done, Some(run), true) = (&progress, request.run, ranges.is_empty()) {
            let standing = chain.marks.standing(run.session);
            match standing.mark {
                // It was ordered, and has left the window.
                Some(mark)
                    if !request.has_waited
                        && run.count > 0
                        && run.is_of(mark)
                        && run.mark().last <= mark.last =>
                {
                    ranges.push(OrderedRange { indexes: 0..1, first: None });
                }
                _ => replies.sessions(request.router, to, Sessions::One(run.session, standing)),
            }
        }
        if !ranges.is_empty() {
            replies.receipt(request.router, to, Receipt { frame, block: chain.applied, ranges });
        }
        match progress {
            Progress::AwaitsBlock => {
                self.memory_bytes += request.memory_bytes();
                self.unordered.push(Request { has_waited: true, ..request });
            }
            Progress::AwaitsLookup(height) if self.may_wait_for_lookup(&request) => {
                request.lookups += 1;
                self.slow_bytes += request.memory_bytes();
                self.slow.push_back((height, request));
            }
            Progress::AwaitsLookup(_) | Progress::Done => {}
        }
    }

    fn may_wait_for_lookup(&self, request: &Request) -> bool {
        let siblings = self.slow.iter().filter(|(_, it)| it.request.to == request.request.to);
        request.lookups < MOST_LOOKUPS
            && self.slow.len() < MOST_SLOW
            && self.slow_bytes < MOST_SLOW_BYTES
            && siblings.count() < MOST_SLOW_EACH
    }
}

impl Request {
    fn memory_bytes(&self) -> usize {
        REQUEST_BYTES + self.prints.len() * (size_of::<Fingerprint>() + size_of::<u32>())
    }

    /// Adds to `ranges` the next transactions whose positions are known.
    fn advance(
        &mut self,
        mut found: Option<&mut Found>,
        chain: &mut Chain,
        ranges: &mut Vec<OrderedRange>,
    ) -> Progress {
        while let Some(print) = self.prints.get(self.next) {
            let height = match chain.pool.table.find(*print).map(|(_, entry)| entry.place) {
                Some(Place::Chain(height)) if height <= chain.ordered.height => height,
                Some(_) => return Progress::AwaitsBlock,
                // A new config has refused it, or it has left the window meanwhile.
                None => {
                    self.next += 1;
                    continue;
                }
            };
            if self.run.is_some_and(|run| run.count == 0) {
                break;
            }
            if chain.positions.ordered_by(height) <= self.since {
                self.report(1, None, ranges);
                continue;
            }
            let looked_up = found.as_deref_mut().filter(|found| found.height == height);
            let looked_up = looked_up.map(|found| (found.start, &mut found.prints));
            let Some((start, batch)) = looked_up.or_else(|| chain.positions.recent(height)) else {
                return Progress::AwaitsLookup(height);
            };
            match batch.find(&self.prints[self.next..]) {
                Some((index, count)) => {
                    let first = (start.block > self.since).then(|| start.plus(index as u32));
                    self.report(count, first, ranges);
                }
                None => self.next += 1,
            }
        }
        Progress::Done
    }

    /// The next `count` transactions are ordered one after another, from `first` on.
    fn report(&mut self, count: usize, first: Option<Position>, ranges: &mut Vec<OrderedRange>) {
        let (start, end) = (self.next, self.next + count);
        self.next = end;
        match &self.request.indexes {
            None => extend(ranges, OrderedRange { indexes: start as u32..end as u32, first }),
            Some(indexes) => {
                for (step, &index) in (0..).zip(&indexes[start..end]) {
                    let first = first.map(|first| first.plus(step));
                    extend(ranges, OrderedRange { indexes: index..index.saturating_add(1), first });
                }
            }
        }
    }
}

fn extend(ranges: &mut Vec<OrderedRange>, next: OrderedRange) {
    let leads_to_next = |last: &&mut OrderedRange| {
        last.indexes.end == next.indexes.start
            && last.first.map(|first| first.plus(last.indexes.len() as u32)) == next.first
    };
    match ranges.last_mut().filter(leads_to_next) {
        Some(last) => last.indexes.end = next.indexes.end,
        None => ranges.push(next),
    }
}
