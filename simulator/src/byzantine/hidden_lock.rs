use arma_roles::node::Peer;
use arma_wire::{Message, NodeId, PartyId, Proposal, Vote, VoteKind};

use super::{Behaviour, Hijack};

/// A consenter that completes each round's quorum of prevotes at one party alone, so that correct
/// parties are locked on different values. It takes the first F parties for its accomplices.
#[derive(Debug)]
pub struct HiddenLock;

impl HiddenLock {
    fn lock_one(node: &mut Hijack, proposal: &Proposal) {
        let (network, value) = (node.network(), Some(proposal.value.header.hash()));
        let is_accomplice = usize::from(proposal.signer.0) <= network.faults();
        let victim = network.parties().last().filter(|_| is_accomplice).unwrap_or(proposal.signer);
        let vote = |kind, value| {
            Message::Vote(Vote::sign(kind, proposal.block(), proposal.round, value, node.signer))
        };
        let (prevote, precommit) =
            (vote(VoteKind::Prevote, value), vote(VoteKind::Precommit, None));
        node.sends.push((victim.consenter(), prevote));
        node.send_to_consenters(&precommit);
    }
}

impl Behaviour for HiddenLock {
    fn hears(&mut self, node: &mut Hijack, _: Peer, message: Message) -> Option<Message> {
        if let Message::Proposal(proposal) = &message {
            Self::lock_one(node, proposal);
        }
        Some(message)
    }

    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        let faults = node.network().faults() as u16;
        match &message {
            Message::Vote(_) | Message::RoundProof(_) => None,
            // F correct parties go without, so the others are F short of a quorum.
            Message::Proposal(_) if (faults + 1..=2 * faults).contains(&to.party.0) => None,
            Message::Proposal(proposal) if to.party == PartyId(node.network().size() as u16) => {
                node.sends.push((to, message.clone()));
                Self::lock_one(node, proposal);
                None
            }
            _ => Some(message),
        }
    }
}
