//! Batches from primaries that wait for their turn. Being early is not misconduct.

use std::collections::BTreeMap;

use arma_wire::{
    Batch, BatchHeader, BatchPlace, ConfigNumber, Grievance, Height, OrderedBatch, PartyId, Term,
    Time,
};

use super::chain::Chain;
use super::copies::Copies;
use super::offer::Offer;
use super::outline::Filling;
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
        now: Time,
        from: PartyId,
        batch: Batch,
        chain: &Chain,
    ) -> Result<(), Grievance> {
        let header = *batch.header();
        self.hold(from, &header, Held::Whole(Offer::whole(now, batch)), chain)
    }

    pub(super) fn add_outline(
        &mut self,
        from: PartyId,
        filling: Filling,
        chain: &Chain,
    ) -> Result<(), Grievance> {
        let header = filling.outline().header;
        self.hold(from, &header, Held::Outlined(filling), chain)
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
        match (self.0.get_mut(&(config, term, height)), new) {
            (Some(Held::Outlined(filling)), Held::Outlined(answer)) => filling.replace_with(answer),
            (Some(Held::Outlined(filling)), Held::Whole(offer)) => {
                let offer = Offer { came_at: filling.came_at, ..offer };
                self.0.insert((config, term, height), Held::Whole(offer));
            }
            (Some(Held::Whole(_)), _) => {}
            (None, new) => drop(self.0.insert((config, term, height), new)),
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

    /// Turns the outline of the chain's next batch into that batch. Later outlines ask for what they
    /// lack meanwhile, or each would wait for an answer in turn. Says when to call again.
    pub(super) fn fill_next(
        &mut self,
        now: Time,
        copies: Option<&Copies>,
        chain: &mut Chain,
        out: &mut Outbox,
    ) -> Time {
        let (next @ (config, term, _), mut wake_at) = (next_key(chain), Time::NEVER);
        for (key, held) in self.0.range_mut(next..=(config, term, Height(u64::MAX))) {
            let Held::Outlined(filling) = held else { continue };
            match filling.gather(now, copies, chain, out) {
                Ok(()) if *key == next => {
                    if let Some(offer) = filling.fill(chain, out) {
                        *held = Held::Whole(offer);
                        return now;
                    }
                }
                Ok(()) => {}
                Err(due_at) => wake_at = wake_at.min(due_at),
            }
        }
        wake_at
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
