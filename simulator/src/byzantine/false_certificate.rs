use arma_engine::node::Peer;
use arma_wire::message::Headers;
use arma_wire::{
    Certificate, CertifiedHeader, Endorsement, Header, Message, NodeId, Role, Round, Vote, VoteKind,
};

use super::{Behaviour, Hijack};

/// A consenter that claims to be a block ahead. Whoever asks gets a header of its own making,
/// certified by its own precommit a quorum of times.
#[derive(Debug)]
pub struct FalseCertificate;

impl Behaviour for FalseCertificate {
    fn says(&mut self, _: &mut Hijack, to: NodeId, mut message: Message) -> Option<Message> {
        if let (Role::Consenter, Message::Progress(progress)) = (to.role, &mut message) {
            progress.block = progress.block.next();
        }
        Some(message)
    }

    fn hears(&mut self, node: &mut Hijack, from: Peer, message: Message) -> Option<Message> {
        let (Peer::Node(asker), Message::FetchHeaders(fetch)) = (from, &message) else {
            return Some(message);
        };
        let party = node.signer.party();
        if node.role() != Role::Consenter || asker.party == party {
            return Some(message);
        }
        let previous = node.ledger.header(fetch.from.minus(1))?;
        let header = Header {
            number: previous.number.next(),
            previous: previous.hash(),
            proposer: party,
            batches: Vec::new(),
            term_changes: Vec::new(),
            ..previous.clone()
        };
        let (newest, round) = (header.number, Round(0));
        let vote = Vote::sign(VoteKind::Precommit, newest, round, Some(header.hash()), node.signer);
        let own = Endorsement { party, signature: vote.signature };
        let certificate = Certificate { round, precommits: vec![own; node.network().quorum()] };
        let headers = vec![CertifiedHeader { header, certificate }];
        let answer = Headers { request: fetch.request, newest, first_block: None, headers };
        node.sends.push((asker, Message::Headers(answer)));
        None
    }
}
