use arma_wire::{Message, NodeId, ShardId};

use super::forgery::Forgery;
use super::{Behaviour, Hijack};

/// A primary that adds another shard's transaction to its batches: an ordered one if it can.
#[derive(Debug, Default)]
pub struct WrongShard(Forgery);

impl Behaviour for WrongShard {
    fn says(&mut self, node: &mut Hijack, _: NodeId, message: Message) -> Option<Message> {
        Some(self.0.swap(node, message, |node, shard, batch| {
            let other = ShardId((shard.0 + 1) % node.network().config().shards);
            let ordered = node.ledger.transactions_of(other).last();
            batch.push(ordered.map_or_else(|| node.invent(other), |old| old.to_vec()));
        }))
    }
}
