//! The secondary: attests the primary's batches, and complains when the primary fails it.

use arma_wire::message::{FetchBatches, Tip};
use arma_wire::{BlockNumber, Complaint, Grievance, Message, NodeId, PartyId, Time};
use rand::rngs::StdRng;

use super::chain::{Chain, RESEND};
use super::check::{Check, Objection};
use super::copies::Copies;
use super::lateness::Lateness;
use super::offer::Offer;
use super::offers::Offers;
use super::overdue::Overdue;
use super::pool::ParcelKey;
use crate::follow::BatchFetch;
use crate::node::Outbox;

pub(super) struct Secondary {
    primary: NodeId,
    check: Option<Check>,
    /// Undoing a bad batch takes a pass over the pool, so the next one waits.
    rests_until: Time,
    pub(super) copies: Copies,
    overdue: Overdue,
    lateness: Box<Lateness>,
    /// Stands for the rest of the term.
    misconduct: Option<Grievance>,
    complain_at: Time,
    /// When the primary last sent anything.
    heard_at: Time,
}

impl Secondary {
    /// Starts every timer afresh. `patience` multiplies T1 and T2.
    pub(super) fn new(now: Time, chain: &Chain, patience: u32) -> Self {
        let mut overdue = Overdue::new(now, chain.signer.network(), patience);
        chain.pool.keys().into_iter().for_each(|key| overdue.track(now, key, chain));
        Self {
            primary: chain.primary().batcher(chain.shard),
            check: None,
            rests_until: now,
            copies: Copies::new(chain.pool.misses),
            overdue,
            lateness: Box::new(Lateness::new(chain)),
            misconduct: None,
            complain_at: now,
            heard_at: Time::START,
        }
    }

    pub(super) fn add(&mut self, now: Time, key: ParcelKey, chain: &Chain) {
        self.copies.note_parcel(now);
        self.overdue.track(now, key, chain);
        if chain.has_say() {
            self.lateness.track(now, key);
        }
    }

    pub(super) fn handle_pong(&mut self, now: Time, from: NodeId, number: u64) {
        if from == self.primary {
            self.lateness.handle_pong(now, number);
        }
    }

    /// The term has ordered something, so the timers need no stretching.
    pub(super) fn lose_patience(&mut self) {
        self.overdue.set_patience(1);
    }

    pub(super) fn awaits_copies(&self) -> bool {
        self.check.as_ref().is_some_and(Check::awaits_copies)
    }

    /// Fetches from the primary what it says it has sent, if that never came.
    pub(super) fn handle_tip(
        &self,
        from: NodeId,
        tip: Tip,
        chain: &Chain,
        offers: &Offers,
        out: &mut Outbox,
    ) {
        let is_news = from == self.primary && tip.term == chain.term() && tip.height > chain.tip();
        if is_news && chain.has_room() && offers.next(chain).is_none() {
            let (first, last) = (chain.tip().next(), tip.height);
            let budget_bytes = BatchFetch::BUDGET_BYTES;
            let fetch = FetchBatches { request: 0, shard: chain.shard, first, last, budget_bytes };
            out.send(from, Message::FetchBatches(fetch));
        }
    }

    pub(super) fn hear(&mut self, now: Time, from: NodeId) {
        if from == self.primary {
            self.heard_at = now;
        }
    }

    pub(super) fn accuse(&mut self, grievance: Grievance) {
        self.misconduct.get_or_insert(grievance);
    }

    /// Starts writing the primary's next batch, if it passes. Says when to call again.
    pub(super) fn take_batch(
        &mut self,
        now: Time,
        chain: &mut Chain,
        offers: &mut Offers,
        rng: &mut StdRng,
        out: &mut Outbox,
    ) -> Time {
        let Some(offer) = offers.next(chain).filter(|_| chain.has_room()) else {
            self.check = None;
            return Time::NEVER;
        };
        if now < self.rests_until {
            return self.rests_until;
        }
        let batch = offer.batch.clone();
        match self.judge(now, offer, chain, rng) {
            Err(Objection::Early(until)) => return until,
            Err(Objection::Misconduct(grievance)) => {
                offers.drop_next(chain);
                self.check = None;
                self.rests_until = now + RESEND / 4;
                self.accuse(grievance);
            }
            Ok(()) => {
                offers.drop_next(chain);
                let prints = self.check.take().map(|check| check.prints).unwrap_or_default();
                chain.extend(batch, prints, out);
            }
        }
        now
    }

    fn judge(
        &mut self,
        now: Time,
        offer: &Offer,
        chain: &mut Chain,
        rng: &mut StdRng,
    ) -> Result<(), Objection> {
        let batch = &offer.batch;
        // A party of release 0.1.0 could not store it. The primary may be a header ahead.
        if !chain.takes_runs() && batch.runs().next().is_some() {
            return Err(Objection::Early(Time::NEVER));
        }
        // An ordered batch may have replaced its parent since the check began.
        let is_begun =
            |check: &Check| check.id == batch.id() && *batch.place() == chain.next_place();
        let check = match self.check.take().filter(is_begun) {
            Some(check) => self.check.insert(check),
            None => self.check.insert(Check::begin(offer, chain)?),
        };
        // One invalid batch ends sampling for the term.
        let sampling = chain.signer.network().config().protocol.sampling;
        let sample = sampling.filter(|_| self.misconduct.is_none()).map(|s| s.sample_size());
        check.verify_signatures(now, batch, chain, &self.copies, sample, rng)?;
        check.hold(batch, chain)
    }

    /// Forwards what is late or overdue, and complains while there is cause. Says when to call again.
    /// It `has_backlog` while batches or headers wait for this batcher.
    pub(super) fn watch(
        &mut self,
        now: Time,
        chain: &Chain,
        newest: BlockNumber,
        has_backlog: bool,
        out: &mut Outbox,
    ) -> Time {
        let mut wake_at = self.overdue.poll(now, chain, newest, out);
        if !chain.has_say() {
            return wake_at;
        }
        wake_at = wake_at.min(self.lateness.poll(now, chain, has_backlog, out));
        let is_slow =
            self.overdue.is_censored(chain) || self.lateness.is_too_slow(chain.signer.network());
        let patience = chain.signer.network().config().timeouts.unreachable;
        let is_frozen =
            chain.pool.transactions() > 0 && chain.links.is_unheard(now, self.primary.party);
        let lost_since = chain
            .links
            .down_since(self.primary)
            .into_iter()
            .chain(is_frozen.then_some(self.heard_at));
        let unreachable_at = lost_since.min().map_or(Time::NEVER, |since| since + patience);
        let grievance = (self.misconduct)
            .or((now >= unreachable_at).then_some(Grievance::Unreachable))
            .or(is_slow.then_some(Grievance::Censored));
        match grievance {
            None => wake_at = wake_at.min(unreachable_at),
            Some(grievance) => {
                self.complain(now, grievance, chain, out);
                wake_at = wake_at.min(self.complain_at);
            }
        }
        wake_at
    }

    fn complain(&mut self, now: Time, grievance: Grievance, chain: &Chain, out: &mut Outbox) {
        if now < self.complain_at {
            return;
        }
        let (signer, term) = (&chain.signer, chain.term());
        if now >= self.complain_at + RESEND {
            let is_slow = self.lateness.is_too_slow(signer.network());
            tracing::info!(node = %signer.node(), %term, is_slow, "complaining: {grievance}");
        }
        self.complain_at = now + RESEND;
        let complaint = Complaint::sign(chain.shard, term, chain.applied, grievance, signer);
        let consenters = signer.network().parties().map(PartyId::consenter);
        out.send_all(consenters, &Message::Complaint(complaint));
    }
}
