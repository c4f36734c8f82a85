//! Judges a primary by its speed.
//!
//! A secondary cannot know whether a client has reached the primary. So when a parcel has waited for a
//! batch longer than ordering usually takes, it forwards it, and times that. A correct primary batches a forward
//! before all else, whatever its load. Time beyond a fair allowance adds to a debt, which a quarter of all time
//! pays off, and a large debt is cause to complain.
//!
//! One small forward is under way at a time. All goes by a clock that stands still while the wait may not be
//! the primary's fault: while the shard orders at a fair part of its peak, while the batcher is told to
//! `pause`, and while it does not run.

use std::collections::VecDeque;
use std::time::Duration;

use arma_wire::message::Version;
use arma_wire::{Message, Network, Time, Transactions};

use super::chain::Chain;
use super::forward::{self, Credit};
use super::pool::{Parcel, ParcelKey};
use crate::node::Outbox;

/// The distance to the primary is the least of this many round trips.
const ROUND_TRIPS: usize = 64;
const MOST_FRESH: usize = 1 << 16;
/// A forward holds this part of a frame, or else one parcel.
const FORWARDS_IN_A_FRAME: usize = 8;

struct Forward {
    /// Those that are in no batch yet.
    keys: Vec<ParcelKey>,
    sent_at: Time,
    /// When the last of the others was.
    batched_at: Time,
    /// What a correct primary's router may need for it.
    checking: Duration,
}

#[derive(Default)]
pub(super) struct Lateness {
    clock: Time,
    /// When the clock was last moved, and how far it may go before the next turn.
    runs: (Time, Time),
    /// The time that batches have bought, for which the clock stands still.
    bought: Duration,
    batched_work: u64,
    /// Parcels that are not forwarded, each with the clock at which it came.
    fresh: VecDeque<(ParcelKey, Time)>,
    forward: Option<Forward>,
    /// All that it has forwarded, and the primary may still hold.
    unordered: Vec<ParcelKey>,
    /// Picks among the primary's routers, any of which may be down.
    router: usize,
    round_trips: VecDeque<Duration>,
    ping_at: Time,
    debt: Duration,
}

impl Lateness {
    pub(super) fn new(chain: &Chain) -> Self {
        let fresh = chain.pool.keys().into_iter().map(|key| (key, Time::START)).collect();
        Self { fresh, batched_work: chain.pace.batched_work, ..Self::default() }
    }

    pub(super) fn track(&mut self, now: Time, key: ParcelKey) {
        self.tick(now);
        self.fresh.push_back((key, self.clock));
    }

    pub(super) fn handle_pong(&mut self, now: Time, sent_ns: u64) {
        if self.round_trips.len() == ROUND_TRIPS {
            self.round_trips.pop_front();
        }
        self.round_trips.push_back(now.since(Time::START + Duration::from_nanos(sent_ns)));
    }

    pub(super) fn is_too_slow(&self, network: &Network) -> bool {
        self.debt > 2 * network.config().timeouts.forward
    }

    /// Says when to call again.
    pub(super) fn poll(&mut self, now: Time, chain: &Chain, pause: bool, out: &mut Outbox) -> Time {
        let network = chain.signer.network();
        let (t1, primary) =
            (network.config().timeouts.forward, chain.primary().batcher(chain.shard));
        self.tick(now);
        let batched = chain.pace.batched_work;
        let batched = batched - std::mem::replace(&mut self.batched_work, batched).min(batched);
        // A busy shard's batches may be as far apart as they take to be ordered.
        let most = (2 * chain.pace.ordering.unwrap_or_default()).max(t1 / 8);
        self.bought = (self.bought + chain.pace.time_for(now, batched, network)).min(most);

        while self.fresh.pop_front_if(|(key, _)| !is_waiting(*key, chain)).is_some() {}
        // Others would pile up behind a parcel that has to wait, which is then for `overdue` to find.
        self.fresh.drain(..self.fresh.len().saturating_sub(MOST_FRESH));

        let Some(ordering) = chain.ordering_time(now) else { return Time::NEVER };
        // A party can feign distance, so it counts for no more than a proposer's may.
        let longest = network.config().timeouts.propose;
        let distance = self.round_trips.iter().min().map(|least| longest.min(*least));
        self.review_forward(chain, ordering + 2 * distance.unwrap_or(longest));
        // Once the network is upgraded, a primary that claims to be of release 0.1.0 is lying.
        let takes_pings = chain.links.speaks(primary, Version::V2);
        if pause
            || now < chain.pace.busy_until
            || 2 * chain.tip().since(chain.ordered.height) >= network.batches_ahead().max(2)
            || !(chain.has_seen_time || takes_pings)
        {
            self.runs.1 = now;
            return Time::NEVER;
        }
        let due_at = match self.forward {
            Some(_) => Time::NEVER,
            None => {
                self.forward_late(chain, ordering + distance.unwrap_or_default() + t1 / 100, out)
            }
        };
        let mut wake_at = match due_at {
            Time::NEVER => Time::NEVER,
            due_at => now + self.bought + due_at.since(self.clock).max(t1 / 200),
        };
        if self.forward.is_some() {
            if now >= self.ping_at {
                self.ping_at = now + t1 / 64;
                let ping = Message::Ping(now.since(Time::START).as_nanos() as u64);
                out.send_all(takes_pings.then_some(primary), &ping);
            }
            wake_at = self.ping_at;
        }
        self.runs.1 = if wake_at == Time::NEVER { now } else { wake_at + t1 / 100 };
        wake_at
    }

    fn tick(&mut self, now: Time) {
        let before = std::mem::replace(&mut self.runs.0, now);
        let ran = now.min(self.runs.1).since(before);
        self.clock = self.clock + ran.saturating_sub(self.bought);
        self.bought = self.bought.saturating_sub(now.since(before));
        self.debt = self.debt.saturating_sub(now.since(before) / 4);
    }

    /// Ends the forward if it is in batches, or seems lost.
    fn review_forward(&mut self, chain: &Chain, allowed: Duration) {
        let Some(forward) = &mut self.forward else { return };
        let t1 = chain.signer.network().config().timeouts.forward;
        // One that has left the pool was out of place, or ordered before this batcher had its batch.
        forward.keys.retain(|key| chain.pool.get(*key).is_some());
        if forward.keys.extract_if(.., |key| !is_waiting(*key, chain)).count() > 0 {
            forward.batched_at = self.clock;
        }
        let allowed = allowed + forward.checking;
        let lost_at = forward.sent_at + allowed + t1 / 2;
        let ended_at = match forward.keys.is_empty() {
            true => forward.batched_at,
            false if self.clock < lost_at => return,
            false => {
                // They go again, as a session's later runs are of no use without them.
                self.unordered.retain(|key| !forward.keys.contains(key));
                forward
                    .keys
                    .iter()
                    .rev()
                    .for_each(|key| self.fresh.push_front((*key, Time::START)));
                self.router += 1;
                lost_at
            }
        };
        self.debt = (self.debt + ended_at.since(forward.sent_at + allowed)).min(3 * t1);
        self.forward = None;
    }

    /// Forwards the parcels that have waited for longer than `patience`, or says when one will have.
    fn forward_late(&mut self, chain: &Chain, patience: Duration, out: &mut Outbox) -> Time {
        let network = chain.signer.network();
        self.unordered.retain(|key| chain.pool.get(*key).is_some());
        let (mut credit, mut size, mut keys) = (None, Credit::default(), Vec::new());
        while let Some(&(key, came_at)) = self.fresh.front() {
            if is_waiting(key, chain) {
                if self.clock < came_at + patience {
                    break;
                }
                let credit = credit.get_or_insert_with(|| Credit::used_by(&self.unordered, chain));
                if !credit.take(key, chain, 1)
                    || !(size.take(key, chain, FORWARDS_IN_A_FRAME) || keys.is_empty())
                {
                    break;
                }
                keys.push(key);
            }
            self.fresh.pop_front();
        }
        if keys.is_empty() {
            return self.fresh.front().map_or(Time::NEVER, |(_, came_at)| *came_at + patience);
        }
        let waiting = keys.iter().filter_map(|key| chain.pool.get(*key)).flat_map(Parcel::waiting);
        let waiting = Transactions::from_iter(waiting.map(|(transaction, _)| transaction));
        let checking = checking_time(&waiting, network);
        forward::send(waiting, [chain.primary()], self.router, chain, out);
        self.unordered.extend(&keys);
        self.forward =
            Some(Forward { keys, sent_at: self.clock, batched_at: self.clock, checking });
        Time::NEVER
    }
}

fn is_waiting(key: ParcelKey, chain: &Chain) -> bool {
    chain.pool.get(key).is_some_and(|parcel| parcel.waiting_count() > 0)
}

/// A router may first have to finish a turn, which is taken to last a sixteenth of T1, as is a frame's
/// bytes. Then the forward's signatures get 1/(N+1) of its time.
fn checking_time(forward: &Transactions, network: &Network) -> Duration {
    let signatures = if network.config().clients.signed { forward.len() } else { 0 };
    let turns = 1.0
        + forward.size_bytes() as f64 / network.max_frame_bytes() as f64
        + (signatures * (network.size() + 1)) as f64 / network.turn_signatures() as f64;
    (network.config().timeouts.forward / 16).mul_f64(turns)
}
