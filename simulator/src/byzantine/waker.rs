use arma_wire::message::Progress;
use arma_wire::{Message, NodeId, Role, Round, Vote, VoteKind};

use super::{Behaviour, Hijack};

/// A consenter that starts blocks which nobody needs.
#[derive(Clone, Copy, Debug)]
pub enum Waker {
    /// It wakes one voter early and withholds its own votes, so that a correct proposer seems to fail.
    OneVoter,
    /// It always says that it may vote only two blocks on, as a learner can too.
    Fence,
}

impl Behaviour for Waker {
    fn says(&mut self, _: &mut Hijack, _: NodeId, message: Message) -> Option<Message> {
        match (self, message) {
            (Self::OneVoter, Message::Vote(_)) => None,
            (Self::Fence, Message::Progress(progress)) => {
                let votes_above = Some(progress.block.plus(2));
                Some(Message::Progress(Progress { votes_above, ..progress }))
            }
            (_, message) => Some(message),
        }
    }

    fn tick(&mut self, node: &mut Hijack) {
        if matches!(self, Self::OneVoter) && node.role() == Role::Consenter {
            let block = node.ledger.newest().number.next();
            let vote = Vote::sign(VoteKind::Precommit, block, Round(0), None, node.signer);
            let victim = node.network().parties().filter(|it| *it != node.signer.party()).last();
            node.sends.extend(victim.map(|party| (party.consenter(), Message::Vote(vote))));
        }
    }
}
