//! Batches from primaries that wait for their turn. Being early is not misconduct.

use std::collections::BTreeMap;

use arma_wire::message::Outline;
use arma_wire::{
    Batch, BatchHeader, BatchPlace, ConfigNumber, Grievance, Height, OrderedBatch, PartyId, Term,
    Time,
};

use super::chain::Chain;
use super::offer::Offer;
use super::outline::{Filling, Wait};
use crate::node::Outbox;

enum Held {
    Whole(Offer),
    Outlined(Filling),
}

/// Holds up to K batches of the current term, and K of the next. Who leads a term depends on the
/// config, so those of each config are kept apart.
#[derive(Default)]
pub(super) struct Offers(BTreeMap<(ConfigNumber, Term, Height), Held>);

impl Offers {
    /// Keeps a batch if `from` is the primary of its term and the chain may yet take it.
    pub(super) fn add(
        &mut self,
        from: PartyId,
        batch: Batch,
        chain: &Chain,
    ) -> Result<(), Grievance> {
        let header = *batch.header();
        self.hold(from, &header, Held::Whole(Offer { batch, prints: None }), chain)
    }

    pub(super) fn add_outline(
        &mut self,
        now: Time,
        from: PartyId,
        outline: Outline,
        chain: &Chain,
    ) -> Result<(), Grievance> {
        let header = outline.header;
        self.hold(from, &header, Held::Outlined(Filling::new(now, outline)), chain)
    }

    fn hold(
        &mut self,
        from: PartyId,
        header: &BatchHeader,
        new: Held,
        chain: &Chain,
    ) -> Result<(), Grievance> {
        let (network, BatchPlace { term, height, config, .. }) = (&chain.newest, header.place);
        let is_current = term == chain.term() && !chain.is_outdated();
        if !(is_current || term == chain.term().next())
            || from != network.primary(chain.shard, term)
            || config != network.config_number()
            || height <= chain.ordered.height
        {
            return Ok(());
        }
        if let Some(held) = chain.unordered_id(height).filter(|_| is_current) {
            return if held == header.id() { Ok(()) } else { Err(Grievance::Forked) };
        }
        if let (None, _) | (Some(Held::Outlined(_)), Held::Whole(_)) =
            (self.0.get(&(config, term, height)), &new)
        {
            self.0.insert((config, term, height), new);
        }
        // With more than K of one term on hand, the lowest is ordered, and can be fetched.
        let mut of_term =
            self.0.range((config, term, Height(0))..=(config, term, Height(u64::MAX)));
        if of_term.clone().count() as u64 > network.batches_ahead()
            && let Some(lowest) = of_term.next().map(|(key, _)| *key)
        {
            self.0.remove(&lowest);
        }
        Ok(())
    }

    /// Turns the outline of the chain's next batch into that batch. Says when to call again.
    pub(super) fn fill_next(
        &mut self,
        now: Time,
        wait: Wait,
        chain: &Chain,
        out: &mut Outbox,
    ) -> Time {
        let Some(held) = self.0.get_mut(&next_key(chain)) else { return Time::NEVER };
        let Held::Outlined(filling) = held else { return Time::NEVER };
        match filling.poll(now, wait, chain, out) {
            Ok(offer) => {
                *held = Held::Whole(offer);
                now
            }
            Err(wake_at) => wake_at,
        }
    }

    pub(super) fn awaits_copies(&self, chain: &Chain) -> bool {
        matches!(self.0.get(&next_key(chain)), Some(Held::Outlined(it)) if it.awaits_copies())
    }

    /// The primary's batch for the chain's next height.
    pub(super) fn next(&self, chain: &Chain) -> Option<&Offer> {
        match self.0.get(&next_key(chain))? {
            Held::Whole(offer) => Some(offer),
            Held::Outlined(_) => None,
        }
    }

    pub(super) fn drop_next(&mut self, chain: &Chain) {
        self.0.remove(&next_key(chain));
    }

    pub(super) fn take_ordered(&mut self, ordered: &OrderedBatch, chain: &Chain) -> Option<Offer> {
        self.next(chain)?;
        let Some(Held::Whole(offer)) = self.0.remove(&next_key(chain)) else { return None };
        let is_met = match offer.prints {
            Some(_) => offer.batch.id() == ordered.id,
            None => ordered.is_met_by(&offer.batch),
        };
        is_met.then_some(offer)
    }

    /// Whether batches have come, and all of them lie beyond `height`.
    pub(super) fn skip(&self, height: Height) -> bool {
        !self.0.is_empty() && self.0.keys().all(|(.., offered)| *offered > height)
    }

    /// Drops those that the chain has passed.
    pub(super) fn advance(&mut self, chain: &Chain) {
        let configs = [chain.signer.network().config_number(), chain.newest.config_number()];
        self.0.retain(|(config, term, height), _| {
            configs.contains(config) && *term >= chain.term() && *height > chain.ordered.height
        });
    }
}

fn next_key(chain: &Chain) -> (ConfigNumber, Term, Height) {
    (chain.signer.network().config_number(), chain.term(), chain.tip().next())
}
