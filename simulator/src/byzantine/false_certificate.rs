use arma_wire::message::Headers;
use arma_wire::{
    Certificate, CertifiedHeader, Endorsement, Header, Message, Role, Round, Vote, VoteKind,
};

use super::{Behaviour, Hijack};

/// A consenter that shows all who follow headers a next block of its own making, certified by its
/// own precommit a quorum of times.
#[derive(Debug)]
pub struct FalseCertificate;

impl Behaviour for FalseCertificate {
    fn tick(&mut self, node: &mut Hijack) {
        if node.role() != Role::Consenter {
            return;
        }
        let (party, previous) = (node.signer.party(), node.ledger.newest());
        let (newest, round) = (previous.number.next(), Round(0));
        let header = Header {
            number: newest,
            previous: previous.hash(),
            config: previous.config_after(),
            change: None,
            proposer: party,
            batches: Vec::new(),
            term_changes: Vec::new(),
            ..previous.clone()
        };
        let vote = Vote::sign(VoteKind::Precommit, newest, round, Some(header.hash()), node.signer);
        let own = Endorsement { party, signature: vote.signature };
        let certificate = Certificate { round, precommits: vec![own; node.network().quorum()] };
        let headers = vec![CertifiedHeader { header, certificate }];
        let answer = Message::Headers(Headers { request: 0, newest, first_block: None, headers });
        let others = node.network().config().nodes().filter(|(other, _)| other.party != party);
        node.sends.extend(others.map(|(other, _)| (other, answer.clone())));
    }
}
