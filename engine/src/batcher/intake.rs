//! Lets parcels from the party's routers into the pool, as far as it has room.
//!
//! The pool is bounded in bytes, and what waits in it for a batch is bounded in the time that it
//! takes to drain. So under overload transactions queue at their clients, where no timer mistakes
//! the wait for censorship.

use std::collections::VecDeque;
use std::time::Duration;

use arma_wire::message::{Answer, Outcome, Parcel};
use arma_wire::{Message, Network, NodeId, PartyId, Time, Transactions};

use super::chain::Chain;
use super::pool::Admitted;
use crate::Settings;
use crate::node::Outbox;
use crate::router::answer;

/// A parcel that has found no room for this long is answered as unavailable.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// Routers send less than this unanswered, unless answers were lost.
const QUEUE_BYTES: usize = 64 << 20;
const QUEUE_PARCELS: usize = 8192;
/// Slots in the pool that only forwards may take.
const FORWARD_SLOTS: usize = 16_384;

struct Queued {
    router: NodeId,
    parcel: Parcel,
    transactions: Transactions,
    expires_at: Time,
}

pub(super) struct Intake {
    pool_bytes: usize,
    queue: VecDeque<Queued>,
    queue_bytes: usize,
    drain: Drain,
}

/// How many bytes left the waiting state in this period and the one before.
struct Drain {
    period: Duration,
    period_ends_at: Time,
    /// The pool's running total when each of the two began.
    totals: [u64; 2],
}

impl Drain {
    fn recent_bytes(&mut self, now: Time, total: u64) -> usize {
        if now >= self.period_ends_at {
            let was_idle = now >= self.period_ends_at + self.period;
            self.totals = [if was_idle { total } else { self.totals[1] }, total];
            self.period_ends_at = now + self.period;
        }
        total.saturating_sub(self.totals[0]) as usize
    }
}

impl Intake {
    pub(super) fn new(network: &Network, settings: &Settings) -> Self {
        let period = network.config().timeouts.forward / 4;
        let drain = Drain { period, period_ends_at: Time::START, totals: [0; 2] };
        Self {
            pool_bytes: settings.pool_size.bytes(),
            queue: VecDeque::new(),
            queue_bytes: 0,
            drain,
        }
    }

    pub(super) fn enqueue(
        &mut self,
        now: Time,
        router: NodeId,
        parcel: Parcel,
        transactions: Transactions,
        chain: &Chain,
        out: &mut Outbox,
    ) {
        let queued = Queued { router, parcel, transactions, expires_at: now + LONGEST_WAIT };
        if self.queue_bytes >= QUEUE_BYTES || self.queue.len() >= QUEUE_PARCELS {
            return turn_away(&queued, Outcome::Unavailable, chain, out);
        }
        self.queue_bytes += queued.transactions.size_bytes();
        self.queue.push_back(queued);
    }

    /// Pools and answers the next parcel that has room. `eager` lifts the bound on drain time.
    pub(super) fn admit_next(
        &mut self,
        now: Time,
        chain: &mut Chain,
        eager: bool,
        out: &mut Outbox,
    ) -> Option<Admitted> {
        while !self.queue.is_empty() && self.has_room(now, chain, eager) {
            let queued = self.pop()?;
            if let Some(outcome) = objection(&queued.parcel, &queued.transactions, chain) {
                turn_away(&queued, outcome, chain, out);
                continue;
            }
            let mut admitted = pool(queued.transactions, None, chain);
            let accepted = answer(queued.parcel.submit.frame, Outcome::Accepted, chain.applied);
            let (ordered, repeats) = (std::mem::take(&mut admitted.ordered), admitted.repeats);
            out.send(queued.router, Message::Answer(Answer { ordered, repeats, ..accepted }));
            return Some(admitted);
        }
        None
    }

    /// Turns away what has waited too long, and says when to call again.
    pub(super) fn expire(&mut self, now: Time, chain: &Chain, out: &mut Outbox) -> Time {
        while self.queue.front().is_some_and(|queued| queued.expires_at <= now) {
            self.pop()
                .iter()
                .for_each(|queued| turn_away(queued, Outcome::Unavailable, chain, out));
        }
        self.queue.front().map_or(Time::NEVER, |queued| queued.expires_at)
    }

    pub(super) fn has_next(&mut self, now: Time, chain: &Chain, eager: bool) -> bool {
        !self.queue.is_empty() && self.has_room(now, chain, eager)
    }

    fn pop(&mut self) -> Option<Queued> {
        let queued = self.queue.pop_front()?;
        self.queue_bytes -= queued.transactions.size_bytes();
        Some(queued)
    }

    fn has_room(&mut self, now: Time, chain: &Chain, eager: bool) -> bool {
        let usage = chain.pool.usage();
        let least_bytes = 2 * chain.signer.network().max_frame_bytes();
        let drains_in_time = self.drain.recent_bytes(now, usage.drained_bytes).max(least_bytes);
        usage.bytes < self.pool_bytes
            && chain.pool.free_slots() > FORWARD_SLOTS
            && (eager || usage.waiting_bytes < drains_in_time)
    }
}

/// Pools a forward however full the pool is, for a forwarder's credit is one frame. Twice that is
/// allowed, as this batcher may not yet have seen the earlier ones ordered.
pub(super) fn admit_forward(
    forwarder: PartyId,
    parcel: &Parcel,
    transactions: Transactions,
    chain: &mut Chain,
) -> Option<Admitted> {
    let held_bytes = chain.pool.usage().forwarded_bytes.get(&forwarder).copied().unwrap_or(0);
    let has_room =
        held_bytes < 2 * chain.signer.network().max_frame_bytes() && chain.pool.free_slots() > 0;
    (has_room && objection(parcel, &transactions, chain).is_none())
        .then(|| pool(transactions, Some(forwarder), chain))
}

fn objection(parcel: &Parcel, transactions: &Transactions, chain: &Chain) -> Option<Outcome> {
    let network = chain.signer.network();
    if parcel.config != network.config_number()
        || transactions.len() > network.max_frame_transactions()
        || transactions.size_bytes() > network.max_frame_bytes()
    {
        return Some(Outcome::Unavailable);
    }
    (parcel.submit.since < chain.window.horizon()).then_some(Outcome::TooOld)
}

fn pool(transactions: Transactions, forwarder: Option<PartyId>, chain: &mut Chain) -> Admitted {
    let prints = chain.fingerprinter.of(&transactions);
    chain.reserve(prints.len());
    chain.pool.admit(transactions, prints, forwarder, chain.ordered.height)
}

fn turn_away(queued: &Queued, outcome: Outcome, chain: &Chain, out: &mut Outbox) {
    let answer = answer(queued.parcel.submit.frame, outcome, chain.applied);
    out.send(queued.router, Message::Answer(answer));
}
