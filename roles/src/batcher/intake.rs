//! Lets parcels from the party's routers into the pool, as far as it has room.
//!
//! The pool is bounded in bytes, and in the time that it takes to drain: it holds no more than the
//! shard ordered in the last half of T1. So under overload transactions queue at their clients,
//! where no timer mistakes the wait for censorship.

use std::collections::VecDeque;
use std::time::Duration;

use arma_wire::message::{Answer, Outcome, Parcel};
use arma_wire::{Message, Network, NetworkConfig, NodeId, PartyId, Time, Transactions};

use super::chain::Chain;
use super::pool::Admitted;
use super::table;
use super::work::work;
use crate::Settings;
use crate::frames::{answer, frames_of};
use crate::node::Outbox;

/// A parcel that has found no room for this long is answered as unavailable.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// Routers send less than this unanswered, unless answers were lost.
const QUEUE_BYTES: usize = 64 << 20;
const QUEUE_PARCELS: usize = 8192;
/// The parcels that the pool may hold from one forwarder. Clients get the rest.
const FORWARD_PARCELS: usize = 256;
const CLIENT_PARCELS: usize = table::PARCELS - NetworkConfig::MAX_PARTIES * FORWARD_PARCELS;

struct Queued {
    router: NodeId,
    parcel: Parcel,
    transactions: Transactions,
    expires_at: Time,
}

pub(super) struct Intake {
    pool_bytes: usize,
    queue: VecDeque<Queued>,
    pub(super) queue_bytes: usize,
    drain: Drain,
}

/// What the shard has ordered lately.
struct Drain {
    span: Duration,
    /// The chain's running total at a few moments within the span, oldest first.
    samples: VecDeque<(Time, u64)>,
}

impl Drain {
    fn recent_work(&mut self, now: Time, total: u64) -> u64 {
        while self.samples.pop_front_if(|(taken_at, _)| *taken_at + self.span < now).is_some() {}
        if self.samples.back().is_none_or(|(taken_at, _)| *taken_at + self.span / 8 <= now) {
            self.samples.push_back((now, total));
        }
        self.samples.front().map_or(0, |(_, earlier)| total.saturating_sub(*earlier))
    }
}

impl Intake {
    pub(super) fn new(network: &Network, settings: &Settings) -> Self {
        let drain = Drain { span: network.config().timeouts.forward / 2, samples: VecDeque::new() };
        Self {
            pool_bytes: settings.pool_size.bytes(),
            queue: VecDeque::new(),
            queue_bytes: 0,
            drain,
        }
    }

    /// Takes up the chain's new config, and checks the pool against it. No batch is unordered now.
    pub(super) fn revalidate(&mut self, earlier: &Network, chain: &mut Chain) {
        let network = chain.signer.network().clone();
        self.drain.span = network.config().timeouts.forward / 2;
        if !network.is_stricter_than(earlier) {
            return;
        }
        let is_valid = |transaction: &&[u8]| network.still_admits(earlier, transaction);
        for key in chain.pool.keys() {
            let Some(parcel) = chain.pool.get(key) else { continue };
            let waiting = || parcel.waiting().map(|(transaction, _)| transaction);
            if parcel.size_bytes() <= network.max_frame_bytes() && waiting().all(|t| is_valid(&t)) {
                continue;
            }
            let frames = frames_of(waiting().filter(is_valid), &network);
            let forwarder = chain.pool.evict(key);
            for frame in frames {
                if !chain.pool.has_slot() {
                    let node = chain.signer.node();
                    tracing::warn!(%node, "batches are now too small for the pool; dropped {frame:?}");
                    continue;
                }
                pool(frame, forwarder, chain);
            }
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
        let (network, usage) = (chain.signer.network(), chain.pool.usage(None));
        let least = (2 * network.max_frame_bytes()).div_ceil(network.shards().len()) as u64;
        let drains_in_time = self.drain.recent_work(now, chain.ordered_work).max(least);
        // A router may be a step ahead, and then has checked by rules that are not yet in force.
        self.queue.front().is_none_or(|next| next.parcel.config <= network.config_number())
            && chain.pool.has_slot()
            && usage.memory_bytes() < self.pool_bytes
            && usage.parcels < CLIENT_PARCELS
            && (eager || work(network, usage.transactions, usage.bytes) < drains_in_time)
    }
}

/// Pools a forward however full the pool is, for a forwarder's credit is one frame. Twice that is
/// allowed, as this batcher may not yet have seen the earlier ones ordered. Forwards take none of
/// the clients' room.
pub(super) fn admit_forward(
    forwarder: PartyId,
    parcel: &Parcel,
    transactions: Transactions,
    chain: &mut Chain,
) -> Option<Admitted> {
    let held = chain.pool.usage(Some(forwarder));
    let has_room =
        held.bytes < 2 * chain.signer.network().max_frame_bytes() && held.parcels < FORWARD_PARCELS;
    (has_room && chain.pool.has_slot() && objection(parcel, &transactions, chain).is_none())
        .then(|| pool(transactions, Some(forwarder), chain))
}

fn objection(parcel: &Parcel, transactions: &Transactions, chain: &Chain) -> Option<Outcome> {
    let network = chain.signer.network();
    // The sender tries again, and then hears from the router which ones the new config refuses.
    let is_valid = network.at(parcel.config).is_some_and(|checker| {
        checker.config_number() == network.config_number()
            || transactions.iter().all(|transaction| network.still_admits(checker, transaction))
    });
    let is_leaving = !chain.newest.is_member(chain.signer.party());
    if !is_valid
        || is_leaving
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
