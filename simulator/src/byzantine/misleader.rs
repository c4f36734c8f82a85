use std::sync::Arc;

use arma_wire::{
    Complaint, Grievance, Header, Message, NodeId, Proposal, Role, Round, Set, Signature,
    TermChange, Value,
};

use super::{Behaviour, Hijack};

/// A consenter that proposes, for a later round of its own, a block that ends every term on false
/// complaints. A voter that believed it would take its shares for dead, and keep them from the proposer.
#[derive(Debug)]
pub struct Misleader;

fn proposal_after(previous: &Header, node: &Hijack) -> Option<Proposal> {
    let network = node.network();
    let mut turns = Vec::from_iter(network.parties());
    turns.rotate_left(previous.number.0 as usize % network.size());
    let round = turns.iter().position(|it| *it == node.signer.party()).filter(|at| *at > 0)?;
    let (mut shards, mut term_changes, mut sets) =
        (previous.shards.clone(), Vec::new(), Vec::new());
    for (shard, state) in network.shards().zip(&mut shards) {
        let own =
            Complaint::sign(shard, state.term, previous.number, Grievance::Forked, node.signer);
        let signers = || network.parties().take(network.one_correct());
        let forge = |signer| Complaint { signer, signature: Signature([7; 64]), ..own };
        sets.push(Set::Complaints(signers().map(forge).collect()));
        let complaints = signers().map(|party| (party, Grievance::Forked)).collect();
        term_changes.push(TermChange { shard, ended: state.term, complaints });
        state.term = state.term.next();
    }
    let header = Header {
        number: previous.number.next(),
        previous: previous.hash(),
        proposer: turns[0],
        round: Round(0),
        sets: Value::digest_of(&sets, previous.time().map(|time| time.plus_ns(1))),
        batches: Vec::new(),
        term_changes,
        shards,
        ..previous.clone()
    };
    Some(Proposal::sign(Round(round as u32), Some(Round(0)), Value { header, sets }, node.signer))
}

impl Behaviour for Misleader {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        match &message {
            Message::Share(_) if to.party != node.signer.party() => {
                let (newest, network) = (node.ledger.newest(), node.network());
                let proposer = network.parties().nth(newest.number.0 as usize % network.size());
                return (Some(to.party) != proposer).then_some(message);
            }
            Message::Header(certified) if matches!(to.role, Role::Assembler(0)) => {
                let proposal = proposal_after(&certified.header, node).map(Arc::new);
                proposal.into_iter().for_each(|it| node.send_to_consenters(&Message::Proposal(it)));
            }
            _ => {}
        }
        Some(message)
    }
}
