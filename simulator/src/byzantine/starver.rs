use arma_wire::{Message, NodeId};

use super::{Behaviour, Hijack};

/// A primary that feeds its first secondary, and gives no other party a batch.
#[derive(Debug)]
pub struct Starver;

impl Behaviour for Starver {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        let us = node.signer.party();
        let favourite = node.network().parties().find(|party| *party != us);
        let fed = to.party == us || Some(to.party) == favourite;
        (fed || !matches!(message, Message::Batch(_) | Message::Outline(..))).then_some(message)
    }
}
