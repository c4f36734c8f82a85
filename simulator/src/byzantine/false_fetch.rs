use arma_wire::{Batch, Message, NodeId};

use super::{Behaviour, Hijack};

/// Answers other parties' fetches with the right header over other bytes, or with a whole batch
/// that was never ordered.
#[derive(Debug)]
pub struct FalseFetch;

impl Behaviour for FalseFetch {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        let Message::Batch(real) = &message else { return Some(message) };
        if node.proposes(real) || to.party == node.signer.party() {
            return Some(message);
        }
        if node.dice.chance(0.3) {
            let other = [node.invent(real.place().shard)].into_iter().collect();
            return Some(Message::Batch(Batch::seal(*real.place(), other)));
        }
        let mut archive = real.archive().to_vec();
        archive[0] ^= 1;
        Batch::parse(archive.into()).ok().map(Message::Batch)
    }
}
