//! Lets parcels from the party's routers into the pool, as far as it has room.
//!
//! The pool is bounded in bytes, and in the time that it takes to drain: it holds no more than the
//! shard has shown that it orders in half of T1. So under overload transactions queue at their clients,
//! where no timer mistakes the wait for censorship.

use std::collections::VecDeque;
use std::time::Duration;

use arma_wire::message::Origin;
use arma_wire::message::{Answer, Outcome, Parcel};
use arma_wire::{Fit, Network, NetworkConfig, NodeId, PartyId, RunHead, Time, Transactions};

use super::capacity::Capacity;
use super::chain::Chain;
use super::fingerprint::Fingerprint;
use super::pool::Admitted;
use super::pool::Stay;
use super::receipts::Receipts;
use super::replies::Replies;
use super::table::{self, Place};
use crate::Settings;
use crate::frames::{answer, frames_of, work};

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
    arrived_at: Time,
}

pub(super) struct Intake {
    pool_bytes: usize,
    queue: VecDeque<Queued>,
    pub(super) queue_bytes: usize,
    capacity: Capacity,
}

impl Intake {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            pool_bytes: settings.pool_size.bytes(),
            queue: VecDeque::new(),
            queue_bytes: 0,
            capacity: Capacity::default(),
        }
    }

    /// Takes up the chain's new config, and checks the pool against it. No batch is unordered now.
    pub(super) fn revalidate(&mut self, earlier: &Network, chain: &mut Chain) {
        let network = chain.signer.network().clone();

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
        chain.lines.review_all(&chain.marks, &mut chain.pool);
    }

    pub(super) fn enqueue(
        &mut self,
        now: Time,
        router: NodeId,
        parcel: Parcel,
        transactions: Transactions,
        chain: &Chain,
        replies: &mut Replies,
    ) {
        let queued = Queued { router, parcel, transactions, arrived_at: now };
        if self.queue_bytes >= QUEUE_BYTES || self.queue.len() >= QUEUE_PARCELS {
            return turn_away(&queued, Outcome::Unavailable, chain, replies);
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
        receipts: &mut Receipts,
        replies: &mut Replies,
    ) -> Option<(Admitted, Stay)> {
        while self.has_next(chain, eager, receipts) {
            let queued = self.pop()?;
            if let Some(outcome) = objection(&queued.parcel, &queued.transactions, chain) {
                turn_away(&queued, outcome, chain, replies);
                continue;
            }
            let run = run_in(&queued.transactions, chain);
            let Queued { router, parcel: Parcel { submit, origin, .. }, transactions, arrived_at } =
                queued;
            let count = run.map_or(transactions.len() as u64, |run| run.count.into());
            let prints = chain.fingerprinter.of(&transactions);
            let wanted = match origin {
                Origin::Client(Some(request)) => Some((request, prints.clone())),
                _ => None,
            };
            let admitted = match run {
                Some(run) => pool_run(run, transactions, prints, None, chain),
                None => Some(pool_printed(transactions, prints, None, chain)),
            };
            let Some(mut admitted) = admitted else {
                replies.answer(router, answer(submit.frame, Outcome::Unavailable, chain.applied));
                continue;
            };
            let accepted = answer(submit.frame, Outcome::Accepted, chain.applied);
            let (ordered, repeats) = (std::mem::take(&mut admitted.ordered), admitted.repeats);
            replies.answer(router, Answer { ordered, repeats, ..accepted });
            if let Some((request, prints)) = wanted {
                receipts.add((router, request), submit.since, (prints, run), chain, replies);
            }
            let stay = Stay { arrived_at, pooled_at: now, count };
            admitted.key.into_iter().for_each(|key| chain.pool.note_stay(key, stay));
            return Some((admitted, stay));
        }
        None
    }

    /// Call it in each turn, once parcels have been let in.
    pub(super) fn measure(&mut self, now: Time, chain: &mut Chain) {
        let span = chain.signer.network().config().timeouts.forward / 2;
        self.capacity.measure(now, span, chain.ordered_work, !self.queue.is_empty());
        if !self.queue.is_empty() {
            chain.pace.backlog_at = Some(now);
        }
        chain.pace.note_capacity(now, self.drains_in_time(chain.signer.network()));
    }

    /// Turns away what has waited too long, and says when to call again.
    pub(super) fn expire(&mut self, now: Time, chain: &Chain, replies: &mut Replies) -> Time {
        while self.queue.front().is_some_and(|queued| queued.arrived_at + LONGEST_WAIT <= now) {
            self.pop()
                .iter()
                .for_each(|queued| turn_away(queued, Outcome::Unavailable, chain, replies));
        }
        self.queue.front().map_or(Time::NEVER, |queued| queued.arrived_at + LONGEST_WAIT)
    }

    pub(super) fn has_next(&self, chain: &Chain, eager: bool, receipts: &Receipts) -> bool {
        // Copies of what is pooled take no room in the pool, but each is owed its receipt.
        !self.queue.is_empty()
            && receipts.memory_bytes < self.pool_bytes
            && self.has_room(chain, eager)
    }

    fn pop(&mut self) -> Option<Queued> {
        let queued = self.queue.pop_front()?;
        self.queue_bytes -= queued.transactions.size_bytes();
        Some(queued)
    }

    fn has_room(&self, chain: &Chain, eager: bool) -> bool {
        let (network, usage) = (chain.signer.network(), chain.pool.usage(None));
        // A router may be a step ahead, and then has checked by rules that are not yet in force.
        self.queue.front().is_none_or(|next| next.parcel.config <= network.config_number())
            && chain.pool.has_slot()
            && usage.memory_bytes() < self.pool_bytes
            && usage.parcels < CLIENT_PARCELS
            && (eager
                || work(network, usage.transactions, usage.bytes) < self.drains_in_time(network))
    }

    /// The work that the shard orders in half of T1. A little is taken on trust.
    fn drains_in_time(&self, network: &Network) -> u64 {
        let least = (2 * network.max_frame_bytes()).div_ceil(network.shards().len());
        self.capacity.work().max(least as u64)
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
) -> Vec<Admitted> {
    let network = chain.signer.network().clone();
    let is_run = |entry: &&[u8]| network.run_of(entry).is_some();
    let has_runs = transactions.iter().any(|entry| is_run(&entry));
    let parts = match has_runs {
        true => {
            let plain = Transactions::from_iter(transactions.iter().filter(|entry| !is_run(entry)));
            let runs = transactions.iter().filter(is_run).take(FORWARD_PARCELS);
            [plain].into_iter().chain(runs.map(|run| Transactions::from_iter([run]))).collect()
        }
        false => vec![transactions],
    };
    let admit = |part: Transactions| {
        let held = chain.pool.usage(Some(forwarder));
        let has_room = held.bytes < 2 * network.max_frame_bytes() && held.parcels < FORWARD_PARCELS;
        if !has_room || !chain.pool.has_slot() || objection(parcel, &part, chain).is_some() {
            return None;
        }
        let Some(run) = run_in(&part, chain) else {
            return Some(pool(part, Some(forwarder), chain));
        };
        let prints = chain.fingerprinter.of(&part);
        let admitted = pool_run(run, part, prints, Some(forwarder), chain).unwrap_or_default();
        // Ordering these either orders the run or takes its place, and so ends the forwarder's wait.
        Some(Admitted { waiting_in: chain.lines.up_to(&run), ..admitted })
    };
    parts.into_iter().filter_map(admit).collect()
}

fn run_in(parcel: &Transactions, chain: &Chain) -> Option<RunHead> {
    (parcel.len() == 1).then(|| chain.signer.network().run_of(parcel.get(0))).flatten()
}

/// `None` if the run has to come again, since it does not connect to what is ordered and pooled.
fn pool_run(
    run: RunHead,
    parcel: Transactions,
    prints: Vec<Fingerprint>,
    forwarder: Option<PartyId>,
    chain: &mut Chain,
) -> Option<Admitted> {
    let standing = chain.marks.standing(run.session);
    if standing.fit(&run) == Fit::Past {
        if chain.pool.table.find(prints[0]).is_some_and(
            |(_, it)| matches!(it.place, Place::Chain(height) if height <= chain.ordered.height),
        ) {
            // This pools nothing, and counts a copy that came late.
            pool_printed(parcel, prints, forwarder, chain);
        }
        return Some(Admitted::default());
    }
    if chain.lines.holds(&run, prints[0], &chain.pool) {
        return Some(Admitted::default());
    }
    if !chain.takes_runs() || !chain.lines.takes(&run, standing) {
        return None;
    }
    let key = pool_printed(parcel, prints, forwarder, chain).key?;
    chain.lines.push(key, run);
    Some(Admitted { key: Some(key), ..Admitted::default() })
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
    // A mark keeps a run from being ordered twice, however old it is.
    (parcel.submit.since < chain.window.horizon() && run_in(transactions, chain).is_none())
        .then_some(Outcome::TooOld)
}

fn pool(transactions: Transactions, forwarder: Option<PartyId>, chain: &mut Chain) -> Admitted {
    let prints = chain.fingerprinter.of(&transactions);
    pool_printed(transactions, prints, forwarder, chain)
}

fn pool_printed(
    transactions: Transactions,
    prints: Vec<Fingerprint>,
    forwarder: Option<PartyId>,
    chain: &mut Chain,
) -> Admitted {
    chain.reserve(prints.len());
    chain.pool.admit(transactions, prints, forwarder, chain.ordered.height)
}

fn turn_away(queued: &Queued, outcome: Outcome, chain: &Chain, replies: &mut Replies) {
    let answer = answer(queued.parcel.submit.frame, outcome, chain.applied);
    replies.answer(queued.router, answer);
}
