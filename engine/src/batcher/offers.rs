//! Batches from primaries that wait for their turn. Being early is not misconduct.

use std::collections::BTreeMap;

use arma_wire::{Batch, BatchPlace, ConfigNumber, Grievance, Height, OrderedBatch, PartyId, Term};

use super::chain::Chain;

/// Holds up to K batches of the current term, and K of the next. Who leads a term depends on the
/// config, so those of each config are kept apart.
#[derive(Default)]
pub(super) struct Offers(BTreeMap<(ConfigNumber, Term, Height), Batch>);

impl Offers {
    /// Keeps a batch if `from` is the primary of its term and the chain may yet take it.
    pub(super) fn add(
        &mut self,
        from: PartyId,
        batch: Batch,
        chain: &Chain,
    ) -> Result<(), Grievance> {
        let (network, BatchPlace { term, height, config, .. }) =
            (&chain.newest, *batch.place());
        let is_current = term == chain.term() && !chain.is_outdated();
        if !(is_current || term == chain.term().next())
            || from != network.primary(chain.shard, term)
            || config != network.config_number()
            || height <= chain.ordered.height
        {
            return Ok(());
        }
        if let Some(held) = chain.unordered_id(height).filter(|_| is_current) {
            return if held == batch.id() { Ok(()) } else { Err(Grievance::Forked) };
        }
        self.0.entry((config, term, height)).or_insert(batch);
        // With more than K of one term on hand, the lowest is ordered, and can be fetched.
        let mut of_term = self.0.range((config, term, Height(0))..=(config, term, Height(u64::MAX)));
        if of_term.clone().count() as u64 > network.batches_ahead()
            && let Some(lowest) = of_term.next().map(|(key, _)| *key)
        {
            self.0.remove(&lowest);
        }
        Ok(())
    }

    /// The primary's batch for the chain's next height.
    pub(super) fn next(&self, chain: &Chain) -> Option<&Batch> {
        self.0.get(&key_at(chain.tip().next(), chain))
    }

    pub(super) fn take_next(&mut self, chain: &Chain) -> Option<Batch> {
        self.0.remove(&key_at(chain.tip().next(), chain))
    }

    pub(super) fn take_ordered(&mut self, ordered: &OrderedBatch, chain: &Chain) -> Option<Batch> {
        self.0.remove(&key_at(ordered.height, chain)).filter(|batch| ordered.is_met_by(batch))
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

fn key_at(height: Height, chain: &Chain) -> (ConfigNumber, Term, Height) {
    (chain.signer.network().config_number(), chain.term(), height)
}
