use std::sync::Arc;

use arma_wire::{Message, NodeId, Set};

use super::{Behaviour, Hijack};

/// A proposer that sends one signed header to all, with spoiled sets for the even parties.
#[derive(Debug)]
pub struct GarbledEvidence;

impl Behaviour for GarbledEvidence {
    fn says(&mut self, node: &mut Hijack, to: NodeId, mut message: Message) -> Option<Message> {
        if let Message::Proposal(proposal) = &mut message
            && to.party.0.is_multiple_of(2)
        {
            let sets = &mut Arc::make_mut(proposal).value.sets;
            match sets.first_mut() {
                _ if node.dice.chance(0.3) => sets.clear(),
                Some(Set::Shares(_, endorsements)) => endorsements[0].signature.0[0] ^= 1,
                Some(Set::Complaints(complaints)) => complaints[0].signature.0[0] ^= 1,
                Some(Set::Change(_)) => sets.clear(),
                None => {}
            }
        }
        Some(message)
    }
}
