//! What a secondary checks before it writes a primary's batch.

use arma_wire::{Batch, BatchId, Grievance, Height, Network, Time, Transactions};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::chain::Chain;
use super::copies::Copies;
use super::fingerprint::Fingerprint;
use super::offer::Offer;
use super::table::Place;
use crate::frames::work;

pub(super) enum Objection {
    /// Look again at this time, or when the ordered height moves.
    Early(Time),
    Misconduct(Grievance),
}

impl From<Grievance> for Objection {
    fn from(grievance: Grievance) -> Self {
        Self::Misconduct(grievance)
    }
}

/// The check of one batch, which may take several turns.
pub(super) struct Check {
    pub(super) id: BatchId,
    pub(super) prints: Vec<Fingerprint>,
    /// Transactions whose signatures this party has not verified.
    unverified: Vec<usize>,
    /// The wait for copies is over, and `unverified` is the sample.
    is_sampled: bool,
    came_at: Time,
    /// The batch could not be judged while this was the ordered height.
    early_at: Option<Height>,
}

impl Check {
    /// Checks all that concerns the batch as a whole.
    pub(super) fn begin(offer: &Offer, chain: &mut Chain) -> Result<Self, Grievance> {
        let Offer { batch, prints, came_at } = offer;
        let (network, transactions) = (chain.signer.network(), batch.transactions());
        if *batch.place() != chain.next_place() {
            return Err(Grievance::Forked);
        }
        let carried_bytes = batch.carried().map_or(0, |it| Transactions::size_of_one(it.len()));
        let entries = transactions.len() - usize::from(carried_bytes > 0);
        if !(1..=Network::MAX_BATCH_TRANSACTIONS).contains(&entries)
            || transactions.size_bytes() - carried_bytes
                > network.config().limits.batch_size.bytes()
        {
            return Err(Grievance::OverLimits);
        }
        if prints.is_none() && !batch.is_intact() {
            return Err(Grievance::WrongDigest);
        }
        let signed = if network.config().clients.signed { entries } else { 0 };
        if !batch.is_in_form(network)
            || chain.due_to_carry(batch.weight()).as_deref() != batch.carried()
        {
            return Err(Grievance::MalformedTransaction);
        }
        let mut trial = chain.tip_marks.trial();
        if !batch.runs().all(|run| trial.take(&run)) {
            return Err(Grievance::RepeatedTransaction);
        }
        drop(trial);
        let unverified = (0..signed).collect();
        let prints = prints.clone().unwrap_or_else(|| chain.fingerprinter.of(transactions));
        Ok(Self {
            id: batch.id(),
            prints,
            unverified,
            is_sampled: false,
            came_at: *came_at,
            early_at: None,
        })
    }

    pub(super) fn awaits_copies(&self) -> bool {
        !self.is_sampled && !self.unverified.is_empty()
    }

    /// Verifies the signatures that the party's routers have not, or `sample` of them.
    pub(super) fn verify_signatures(
        &mut self,
        now: Time,
        batch: &Batch,
        chain: &Chain,
        copies: &Copies,
        sample: Option<usize>,
        rng: &mut StdRng,
    ) -> Result<(), Objection> {
        // One in the chain may be about to leave the window, and its client revoked since.
        let place_of = |index: usize| Some(chain.pool.table.find(self.prints[index])?.1.place);
        self.unverified.retain(|index| !matches!(place_of(*index), Some(Place::Pool { .. })));
        let sample = sample.unwrap_or(usize::MAX);
        let network = chain.signer.network();
        let wait_until =
            copies.due_at(self.came_at, work(network, self.unverified.len(), 0), network);
        // A sample is cheap enough to take at once.
        if self.awaits_copies() && sample >= self.unverified.len() && now < wait_until {
            return Err(Objection::Early(wait_until));
        }
        if !std::mem::replace(&mut self.is_sampled, true) {
            // A false run would take a session from its holder, so no run is left to chance.
            let is_run = |at: &usize| network.run_of(batch.transactions().get(*at)).is_some();
            let (runs, mut plain): (Vec<_>, Vec<_>) = self.unverified.drain(..).partition(is_run);
            self.unverified = [&*plain.partial_shuffle(rng, sample).0, &runs[..]].concat();
        }
        let later = self.unverified.len().saturating_sub(chain.signer.network().turn_signatures());
        let transactions = self.unverified.drain(later..).map(|at| batch.transactions().get(at));
        if !chain.signer.network().check_signatures(transactions, rng).is_empty() {
            return Err(Grievance::FalseSignature.into());
        }
        if later > 0 { Err(Objection::Early(now)) } else { Ok(()) }
    }

    /// Marks the transactions as in flight if each is well-formed, of this shard and no repeat.
    pub(super) fn hold(&mut self, batch: &Batch, chain: &mut Chain) -> Result<(), Objection> {
        if self.early_at == Some(chain.ordered.height) {
            return Err(Objection::Early(Time::NEVER));
        }
        let (network, shard) = (chain.signer.network().clone(), chain.shard);
        let window_start = chain.next_window_start();
        chain.reserve(self.prints.len());
        let verdict = chain.pool.hold(&self.prints, batch.height(), |index, place| match place {
            // This party's router has checked it.
            Some(Place::Pool { .. }) => Ok(()),
            Some(Place::Chain(height)) if height >= window_start => {
                Err(Grievance::RepeatedTransaction.into())
            }
            // It is outside this batch's window only if the batch's ancestors get ordered.
            Some(Place::Chain(_)) => Err(Objection::Early(Time::NEVER)),
            None if index + 1 == batch.transactions().len() && batch.carried().is_some() => Ok(()),
            None => {
                let transaction = batch.transactions().get(index);
                network.check_form(transaction).map_err(|_| Grievance::MalformedTransaction)?;
                let belongs = network.shard_of(transaction) == shard;
                if belongs { Ok(()) } else { Err(Grievance::WrongShard.into()) }
            }
        });
        if verdict.is_err() {
            let tip = chain.tip();
            chain.pool.release(self.prints.iter(), tip);
            chain.pool.settle(chain.ordered.height);
            self.early_at = Some(chain.ordered.height);
        }
        verdict
    }
}
