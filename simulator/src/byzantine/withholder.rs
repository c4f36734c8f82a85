use arma_wire::{Message, NodeId};

use super::{Behaviour, Hijack};

/// A consenter that keeps its proposals and votes from the party that proposes after it.
#[derive(Debug)]
pub struct Withholder;

impl Behaviour for Withholder {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        let mut parties = node.network().parties();
        let next = parties.clone().find(|party| *party > node.signer.party()).or(parties.next());
        let is_of_a_round =
            matches!(message, Message::Proposal(_) | Message::Vote(_) | Message::RoundProof(_));
        (!is_of_a_round || Some(to.party) != next).then_some(message)
    }
}
