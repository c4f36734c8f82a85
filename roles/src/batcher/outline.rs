//! Batches that travel as lists of names.
//!
//! A client sends the same frames to every party, so a secondary has usually pooled the very
//! parcels from which the primary cut a batch. The primary then sends only their names. The
//! secondary copies the batch together, and takes it if its id is the primary's. If it cannot, it
//! says so and gets the batch whole. So a name needs no strength: a wrong guess costs only time.

use std::collections::BTreeMap;
use std::time::Duration;

use arma_wire::message::{Outline, Tip};
use arma_wire::{Batch, Height, Message, PartyId, Time, TransactionsBuilder};

use super::chain::Chain;
use super::check::copies_due_at;
use super::offer::Offer;
use super::pool::Parcel;
use crate::node::Outbox;

/// How long a secondary gets whole batches after a miss. It doubles while misses keep coming, so
/// that clients whose frames differ from party to party hardly ever hold a shard up.
const SHORTEST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(32);

/// The primary's side: which secondaries get outlines.
#[derive(Default)]
pub(super) struct Outliner(BTreeMap<PartyId, Misses>);

#[derive(Default)]
struct Misses {
    rest: Duration,
    rests_until: Time,
    /// No batch is sent again twice, however often a secondary asks.
    resent: Height,
}

impl Outliner {
    pub(super) fn send(
        &self,
        now: Time,
        batch: &Batch,
        parcels: Option<Vec<u64>>,
        chain: &Chain,
        out: &mut Outbox,
    ) {
        let outline = parcels.map(|parcels| Outline { header: *batch.header(), parcels });
        for peer in chain.peers() {
            let is_resting = self.0.get(&peer.party).is_some_and(|misses| now < misses.rests_until);
            let message = match &outline {
                Some(outline) if !is_resting => Message::Outline(outline.clone()),
                _ => Message::Batch(batch.clone()),
            };
            out.send(peer, message);
        }
    }

    /// Sends the batch that `party` could not fill in, and those after it.
    pub(super) fn handle_miss(
        &mut self,
        now: Time,
        party: PartyId,
        missed: Height,
        chain: &Chain,
        out: &mut Outbox,
    ) {
        let misses = self.0.entry(party).or_default();
        let first = missed.max(misses.resent.next());
        if first > chain.tip() {
            return;
        }
        let is_habit = now < misses.rests_until + (4 * misses.rest).max(8 * SHORTEST_REST);
        let rest = if is_habit { 2 * misses.rest } else { Duration::ZERO };
        misses.rest = rest.clamp(SHORTEST_REST, LONGEST_REST);
        (misses.rests_until, misses.resent) = (now + misses.rest, chain.tip());
        for batch in chain.store.recent_from(first) {
            out.send(party.batcher(chain.shard), Message::Batch(batch.clone()));
        }
    }
}

/// How long an outline waits for its parcels.
#[derive(Clone, Copy)]
pub(super) enum Wait {
    /// With the time at which the last one came, as for [`copies_due_at`].
    ForCopies(Option<Time>),
    /// The batch is ordered, so only this party waits, and it can fetch the batch.
    UntilFetched,
}

/// The secondary's side: an outline that waits for its parcels.
pub(super) struct Filling {
    outline: Outline,
    /// How many of its parcels have been seen in the pool.
    found: usize,
    came_at: Time,
    has_missed: bool,
}

impl Filling {
    pub(super) fn new(now: Time, outline: Outline) -> Self {
        Self { outline, found: 0, came_at: now, has_missed: false }
    }

    pub(super) fn awaits_copies(&self) -> bool {
        !self.has_missed
    }

    /// Gives the batch, or the time at which to call again.
    pub(super) fn poll(
        &mut self,
        now: Time,
        wait: Wait,
        chain: &Chain,
        out: &mut Outbox,
    ) -> Result<Offer, Time> {
        if self.has_missed {
            return Err(Time::NEVER);
        }
        let unseen = self.outline.parcels[self.found..].iter();
        self.found += unseen.take_while(|name| chain.pool.named(**name).is_some()).count();
        let due_at = match wait {
            Wait::ForCopies(last_at) => copies_due_at(self.came_at, last_at, chain),
            Wait::UntilFetched => Time::NEVER,
        };
        if self.found < self.outline.parcels.len() && now < due_at {
            return Err(due_at);
        }
        fill(&self.outline, chain).ok_or_else(|| {
            self.has_missed = true;
            let missed = Tip { term: chain.term(), height: self.outline.header.place.height };
            out.send(chain.primary().batcher(chain.shard), Message::Missed(missed));
            Time::NEVER
        })
    }
}

fn fill(Outline { header, parcels }: &Outline, chain: &Chain) -> Option<Offer> {
    let limit_bytes = chain.signer.network().config().limits.batch_size.bytes();
    let (size_bytes, pool) = (limit_bytes.min(header.size_bytes as usize), &chain.pool);
    let mut transactions = TransactionsBuilder::with_capacity(size_bytes);
    let mut prints = Vec::new();
    for name in parcels {
        let fits =
            |parcel: &&_| transactions.size_bytes() + Parcel::size_bytes(parcel) <= size_bytes;
        pool.named(*name).filter(fits)?.copy_whole(&mut transactions, &mut prints);
    }
    let batch = Batch::seal(header.place, transactions);
    (batch.header() == header).then_some(Offer { batch, prints: Some(prints) })
}
