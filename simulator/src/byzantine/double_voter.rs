use arma_wire::{HeaderHash, Message, NodeId, Vote};

use super::{Behaviour, Hijack};

/// A consenter that tells each peer something else, and some peers two things.
#[derive(Debug)]
pub struct DoubleVoter;

impl Behaviour for DoubleVoter {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        let Message::Vote(real) = message else { return Some(message) };
        let made_up = Some(HeaderHash(node.dice.secret()));
        let value = node.dice.pick(&[real.value, None, made_up]);
        let vote = Vote::sign(real.kind, real.block, real.round, value, node.signer);
        node.sends.push((to, Message::Vote(vote)));
        node.dice.chance(0.5).then_some(message)
    }
}
