use arma_wire::message::Origin;
use arma_wire::message::{Parcel, Submit};
use arma_wire::{Message, NodeId, Role};

use super::forgery::Forgery;
use super::{Behaviour, Hijack};

/// A primary that makes many batches of one transaction, then repeats an older transaction in
/// the hope that the window counted batches.
#[derive(Debug)]
pub struct WindowFlusher {
    batches: usize,
    chain: Forgery,
}

impl WindowFlusher {
    pub fn after(batches: usize) -> Self {
        Self { batches, chain: Forgery::default() }
    }
}

impl Behaviour for WindowFlusher {
    fn tick(&mut self, node: &mut Hijack) {
        let Role::Batcher(shard) = node.role() else { return };
        let (newest, party) = (node.ledger.newest(), node.signer.party());
        if node.network().primary(shard, newest.shard(shard).term) == party {
            let submit = Submit { frame: u64::MAX, since: newest.number };
            let parcel = Parcel {
                submit,
                config: newest.config_after(),
                origin: Origin::Client(None),
                is_busy: false,
            };
            let filler = [node.invent(shard)].into_iter().collect();
            node.feeds.push((party.router(0), Message::Parcels(vec![(parcel, filler)])));
        }
    }

    fn says(&mut self, node: &mut Hijack, _: NodeId, message: Message) -> Option<Message> {
        Some(self.chain.swap(node, message, |node, shard, batch| {
            let ordered = node.ledger.transactions_of(shard);
            if let Some(victim) = ordered.len().checked_sub(self.batches + 1) {
                batch.push(ordered[victim].to_vec());
            }
        }))
    }
}
