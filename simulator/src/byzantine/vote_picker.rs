use arma_roles::node::Peer;
use arma_wire::{Message, NodeId, Vote, VoteKind};

use super::{Behaviour, Hijack};

/// A consenter that draws who gets each of its proposals and votes, and when. It votes for any value
/// that it has seen proposed, or for none, and so finds by chance what [`super::HiddenLock`] plans.
#[derive(Debug)]
pub struct VotePicker;

fn send_by_chance(node: &mut Hijack, to: NodeId, message: Message) {
    let timeouts = &node.network().config().timeouts;
    let longest = node.dice.pick(&[timeouts.vote, timeouts.propose + 2 * timeouts.vote]);
    match node.dice.below(5) {
        0 | 1 => node.sends.push((to, message)),
        2 => node.later.push((node.dice.up_to(longest), to, message)),
        _ => {}
    }
}

fn vote_by_chance(node: &mut Hijack, to: NodeId, proposal: &arma_wire::Proposal) {
    for (kind, chance) in [(VoteKind::Prevote, 0.9), (VoteKind::Precommit, 0.2)] {
        let value = node.dice.chance(chance).then(|| proposal.value.header.hash());
        let vote = Vote::sign(kind, proposal.block(), proposal.round, value, node.signer);
        send_by_chance(node, to, Message::Vote(vote));
    }
}

impl Behaviour for VotePicker {
    fn hears(&mut self, node: &mut Hijack, _: Peer, message: Message) -> Option<Message> {
        if let Message::Proposal(proposal) = &message {
            let us = node.signer.party();
            for party in node.network().parties().filter(|party| *party != us) {
                vote_by_chance(node, party.consenter(), proposal);
            }
        }
        Some(message)
    }

    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        match &message {
            Message::Proposal(proposal) => vote_by_chance(node, to, proposal),
            Message::Vote(vote) if vote.value.is_some() => return None,
            Message::Vote(_) | Message::RoundProof(_) => {}
            _ => return Some(message),
        }
        send_by_chance(node, to, message);
        None
    }
}
