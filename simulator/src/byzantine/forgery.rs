//! A chain of altered batches that a primary shows in place of its real one.

use std::collections::BTreeMap;
use std::fmt;

use arma_wire::{Batch, BatchId, Message, ShardId, Share};

use super::Hijack;

/// The forged batch for each real one.
#[derive(Default)]
pub(super) struct Forgery(BTreeMap<BatchId, Batch>);

impl Forgery {
    /// Swaps a batch that the node proposes, and its share for that batch, for forged ones.
    /// `edit` sees each real batch once.
    pub(super) fn swap(
        &mut self,
        node: &mut Hijack,
        message: Message,
        edit: impl FnOnce(&mut Hijack, ShardId, &mut Vec<Vec<u8>>),
    ) -> Message {
        match message {
            Message::Batch(real) if node.proposes(&real) => {
                let mut place = *real.place();
                place.previous = self.0.get(&place.previous).map_or(place.previous, Batch::id);
                let forged = self.0.entry(real.id()).or_insert_with(|| {
                    let mut transactions = real.transactions().iter().map(Vec::from).collect();
                    edit(node, place.shard, &mut transactions);
                    Batch::seal_on(node.network(), place, transactions.iter().collect())
                });
                Message::Batch(forged.clone())
            }
            Message::Share(real) => Message::Share(self.share(node, &real).unwrap_or(real)),
            other => other,
        }
    }

    /// The share for the batch that stands in for `real`'s, if there is one.
    pub(super) fn share(&self, node: &Hijack, real: &Share) -> Option<Share> {
        self.0.get(&real.batch.id()).map(|forged| Share::sign(*forged.header(), node.signer))
    }
}

impl fmt::Debug for Forgery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} forged", self.0.len())
    }
}
