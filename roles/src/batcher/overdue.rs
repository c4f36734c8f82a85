//! Finds transactions that stay unordered, forwards them, and decides when that is censorship.
//!
//! Parcels are listed in buckets by time of arrival, so finding the overdue ones looks at no
//! transaction. One frame's worth is forwarded at a time, oldest first. Every batcher has room for
//! that and a primary batches it first, so only for those can waiting out T2 mean censorship.
//!
//! The primary gets a forward at once. If that is not enough, all parties get it in turn, a frame's
//! worth at a time: every secondary sending to every party would swamp a network that is merely slow.
//!
//! A forward is more load, so a backlog must not set one off. Two kinds of time therefore do not
//! count: that in which the shard was ordering this pool's oldest parcels at a fair rate, and that
//! in which this batcher did not run.

use std::collections::VecDeque;
use std::time::Duration;

use arma_wire::Height;
use arma_wire::{BlockNumber, Network, PartyId, Time, Transactions};

use super::chain::Chain;
use super::forward::{self, Credit};
use super::pool::{Parcel, ParcelKey};
use crate::frames::work;
use crate::node::Outbox;

/// Buckets within T1. Forwards leave at most once in a bucket's time, too.
const BUCKETS: u32 = 8;

struct Bucket {
    sealed_at: Time,
    /// Each with its [`work`].
    parcels: VecDeque<(ParcelKey, u64)>,
}

struct Forward {
    key: ParcelKey,
    first_sent_at: Time,
    /// The newest block that was known to exist when its T2 ended.
    noted: Option<BlockNumber>,
}

pub(super) struct Overdue {
    t1: Duration,
    t2: Duration,
    patience: u32,
    /// The time by which all others here go. It stands still while the batcher does not run.
    clock: Time,
    polled_at: Time,
    /// The ordered height when the oldest buckets were last cleared.
    height: Height,
    /// Nothing is overdue before this, because older parcels have been ordered.
    excused_until: Time,
    buckets: VecDeque<Bucket>,
    forwards: VecDeque<Forward>,
    /// The next forwards leave no sooner.
    step_at: Time,
    /// The parties that are still to get the forwards.
    round: VecDeque<PartyId>,
    round_at: Time,
    /// The rounds since anything new was forwarded.
    repeats: u32,
    /// Picks among a party's routers, any of which may be down.
    rounds: usize,
}

impl Overdue {
    pub(super) fn new(now: Time, network: &Network, patience: u32) -> Self {
        Self {
            t1: network.config().timeouts.forward,
            t2: network.complaint_timeout(),
            patience,
            clock: now,
            polled_at: now,
            height: Height(0),
            excused_until: Time::START,
            buckets: VecDeque::new(),
            forwards: VecDeque::new(),
            step_at: Time::START,
            round: VecDeque::new(),
            round_at: Time::NEVER,
            repeats: 0,
            rounds: 0,
        }
    }

    pub(super) fn set_patience(&mut self, patience: u32) {
        self.patience = patience;
    }

    pub(super) fn track(&mut self, now: Time, key: ParcelKey, chain: &Chain) {
        let Some(parcel) = chain.pool.get(key) else { return };
        let entry = (key, work(chain.signer.network(), parcel.count(), parcel.size_bytes()));
        let now = self.tick(now);
        match self.buckets.back_mut().filter(|bucket| now < bucket.sealed_at) {
            Some(bucket) => bucket.parcels.push_back(entry),
            None => {
                let sealed_at = now + self.t1 / BUCKETS;
                self.buckets.push_back(Bucket { sealed_at, parcels: [entry].into() });
            }
        }
    }

    /// Whether a forward has outlasted T2, though the batcher has since caught up.
    pub(super) fn is_censored(&self, chain: &Chain) -> bool {
        self.forwards.front().and_then(|oldest| oldest.noted).is_some_and(|n| chain.applied >= n)
    }

    /// `newest` is the newest block known to exist. Says when to call again.
    pub(super) fn poll(
        &mut self,
        now: Time,
        chain: &Chain,
        newest: BlockNumber,
        out: &mut Outbox,
    ) -> Time {
        let clock = self.tick(now);
        if std::mem::replace(&mut self.height, chain.ordered.height) != chain.ordered.height {
            self.excuse(clock, chain);
        }
        match self.poll_by_clock(clock, chain, newest, out) {
            Time::NEVER => Time::NEVER,
            due_at => now + due_at.since(clock).min(self.t1 / BUCKETS),
        }
    }

    /// While anything waits the batcher asks for a turn in each bucket's time, so in a gap of more
    /// than two it did not run.
    fn tick(&mut self, now: Time) -> Time {
        let gap = now.since(std::mem::replace(&mut self.polled_at, now));
        self.clock = self.clock + gap.min(2 * self.t1 / BUCKETS);
        self.clock
    }

    /// Each frame's worth of the oldest parcels that is ordered buys the primary T2, as it would if
    /// it had been forwarded. At most T1 can be saved up.
    fn excuse(&mut self, now: Time, chain: &Chain) {
        let mut ordered_work = 0;
        while let Some(oldest) = self.buckets.front_mut() {
            oldest.parcels.retain(|(key, work)| {
                let stays = chain.pool.get(*key).is_some();
                ordered_work += if stays { 0 } else { *work };
                stays
            });
            if !oldest.parcels.is_empty() {
                break;
            }
            self.buckets.pop_front();
        }
        let frames = ordered_work as f64 / chain.signer.network().max_frame_bytes() as f64;
        let earned = self.excused_until.max(now) + self.t2.mul_f64(frames);
        self.excused_until = earned.min(now + self.t1);
    }

    fn poll_by_clock(
        &mut self,
        now: Time,
        chain: &Chain,
        newest: BlockNumber,
        out: &mut Outbox,
    ) -> Time {
        self.forwards.retain(|forward| chain.pool.get(forward.key).is_some());
        if self.forwards.is_empty() {
            self.round.clear();
            self.round_at = Time::NEVER;
        }
        if now >= self.next_step_at(chain) {
            self.step_at = now + self.t1 / BUCKETS;
            self.step(now, chain, out);
        }
        let mut wake_at = self.next_step_at(chain);
        for forward in self.forwards.iter_mut().filter(|forward| forward.noted.is_none()) {
            let ends_at = forward.first_sent_at + self.t2 * self.patience;
            if now < ends_at {
                wake_at = wake_at.min(ends_at);
                break;
            }
            forward.noted = Some(newest);
        }
        wake_at
    }

    /// When the oldest parcel that is still pooled, and not forwarded, passes T1.
    fn overdue_at(&mut self, chain: &Chain) -> Time {
        while let Some(bucket) = self.buckets.front_mut() {
            while bucket.parcels.pop_front_if(|(key, _)| chain.pool.get(*key).is_none()).is_some() {
            }
            if !bucket.parcels.is_empty() {
                return (bucket.sealed_at + self.t1 * self.patience).max(self.excused_until);
            }
            self.buckets.pop_front();
        }
        Time::NEVER
    }

    fn refill(&mut self, now: Time, chain: &Chain) {
        let mut credit = Credit::used_by(self.forwards.iter().map(|forward| &forward.key), chain);
        while self.overdue_at(chain) <= now {
            let fits = |(key, _): &mut (ParcelKey, u64)| credit.take(*key, chain, 1);
            let Some((key, _)) = self.buckets[0].parcels.pop_front_if(fits) else { break };
            self.forwards.push_back(Forward { key, first_sent_at: now, noted: None });
        }
        // What is ordered behind a parcel that has to wait would otherwise pile up here.
        for bucket in &mut self.buckets {
            bucket.parcels.retain(|(key, _)| chain.pool.get(*key).is_some());
        }
        self.buckets.retain(|bucket| !bucket.parcels.is_empty());
    }

    fn next_step_at(&mut self, chain: &Chain) -> Time {
        let round_at = if self.round.is_empty() { self.round_at } else { Time::START };
        self.overdue_at(chain).min(round_at).max(self.step_at)
    }

    fn step(&mut self, now: Time, chain: &Chain, out: &mut Outbox) {
        let (network, held) = (chain.signer.network(), self.forwards.len());
        self.refill(now, chain);
        if self.forwards.len() > held {
            // The primary has what is in one of its batches.
            let new = self.forwards.range(held..).filter_map(|forward| chain.pool.get(forward.key));
            let waiting = Transactions::from_iter(new.flat_map(Parcel::waiting).map(|(it, _)| it));
            if !waiting.is_empty() {
                forward::send(waiting, [chain.primary()], self.rounds, chain, out);
            }
            (self.repeats, self.round_at) = (0, self.round_at.min(now + self.t1 / 2));
        }
        if self.round.is_empty() && now >= self.round_at {
            self.round_at = now + self.t1 / 2 * (1 << self.repeats.min(2));
            self.repeats += 1;
            self.rounds += 1;
            self.round.extend(chain.other_parties());
        }
        if !self.round.is_empty() {
            let all = Transactions::from_iter(
                self.forwards.iter().flat_map(|it| forward::unordered(it.key, chain)),
            );
            let fitting = network.max_frame_bytes() as u64
                / work(network, all.len(), all.size_bytes()).max(1);
            let parties: Vec<_> =
                self.round.drain(..(fitting as usize).clamp(1, self.round.len())).collect();
            forward::send(all, parties, self.rounds, chain, out);
        }
    }
}
