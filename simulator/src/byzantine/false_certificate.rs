use arma_wire::message::Headers;
use arma_wire::{
    Certificate, CertifiedHeader, Endorsement, Header, Message, Role, Round, Signer, Vote, VoteKind,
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
        let newest = previous.number.next();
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
        let headers = vec![certified_alone(header, node.signer)];
        let answer = Message::Headers(Headers { request: 0, newest, first_block: None, headers });
        let others = node.network().config().nodes().filter(|(other, _)| other.party != party);
        node.sends.extend(others.map(|(other, _)| (other, answer.clone())));
    }
}

/// With the signer's own precommit in each of a quorum's places.
pub(super) fn certified_alone(header: Header, signer: &Signer) -> CertifiedHeader {
    let round = Round(0);
    let vote = Vote::sign(VoteKind::Precommit, header.number, round, Some(header.hash()), signer);
    let own = Endorsement { party: signer.party(), signature: vote.signature };
    let certificate = Certificate { round, precommits: vec![own; signer.network().quorum()] };
    CertifiedHeader { header, certificate }
}
