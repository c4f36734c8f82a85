use arma_wire::{Message, NodeId};

use super::{Behaviour, Hijack};

/// A consenter that votes, and never proposes.
#[derive(Debug)]
pub struct SilentProposer;

impl Behaviour for SilentProposer {
    fn says(&mut self, _: &mut Hijack, _: NodeId, message: Message) -> Option<Message> {
        (!matches!(message, Message::Proposal(_))).then_some(message)
    }
}
