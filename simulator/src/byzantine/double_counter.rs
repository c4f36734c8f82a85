use std::sync::Arc;

use arma_wire::{Message, NodeId, Proposal, Set, Value, Vote};

use super::{Behaviour, Hijack};

/// A consenter whose sets list their first signer in every place.
#[derive(Debug)]
pub struct DoubleCounter;

fn count_the_first_again(set: &mut Set) {
    fn fill<T: Copy>(signers: &mut [T]) {
        if let Some(first) = signers.first().copied() {
            signers.fill(first);
        }
    }
    match set {
        Set::Shares(_, endorsements) => fill(endorsements),
        Set::Complaints(complaints) => fill(complaints),
        Set::Change(_) => {}
    }
}

impl Behaviour for DoubleCounter {
    fn says(&mut self, node: &mut Hijack, to: NodeId, mut message: Message) -> Option<Message> {
        match &mut message {
            Message::Sets(sets) => sets.iter_mut().for_each(count_the_first_again),
            Message::Proposal(real) if real.signer == node.signer.party() => {
                let Value { mut header, mut sets } = real.value.clone();
                sets.iter_mut().for_each(count_the_first_again);
                for change in &mut header.term_changes {
                    let first = change.complaints[0];
                    change.complaints.fill(first);
                }
                header.sets = Value::digest_of(&sets, header.time());
                let (prevote, hash) = (arma_wire::VoteKind::Prevote, Some(header.hash()));
                let vote = Vote::sign(prevote, header.number, real.round, hash, node.signer);
                node.sends.push((to, Message::Vote(vote)));
                let value = Value { header, sets };
                *real = Arc::new(Proposal::sign(real.round, real.valid_round, value, node.signer));
            }
            _ => {}
        }
        Some(message)
    }
}
