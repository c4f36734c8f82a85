use std::sync::Arc;

use arma_wire::{
    Certificate, CertifiedHeader, Change, ConfigStep, Endorsement, Header, Message, Ready,
    Reconfiguration, Role, Round, Set, Signer, Vote, VoteKind,
};

use super::{Behaviour, Hijack};
use crate::scheme::secret_of;

/// A consenter that wants a config with its party alone in it, on its own admin's word, and that
/// calls learners ready. It shows each change to the consenters, and to all nodes as decided.
#[derive(Debug)]
pub struct Usurper;

impl Usurper {
    fn coup(node: &mut Hijack) -> Option<Change> {
        let (network, party) = (node.network(), node.signer.party());
        let learner = network.members().find(|party| network.is_learner(*party));
        if let Some(learner) = learner.filter(|_| node.dice.chance(0.5)) {
            return Some(Change::Ready(Ready { party: learner, ..Ready::sign(node.signer) }));
        }
        let mut config = network.config().clone();
        config.parties.retain(|other| other.id == party);
        let admin = secret_of(config.parties.first()?.admins.first()?);
        let mut reconfiguration = Reconfiguration::new(network, config);
        reconfiguration.approve(network, &admin);
        let copies = node.dice.pick(&[1, network.quorum()]);
        reconfiguration.approvals = reconfiguration.approvals.repeat(copies);
        Some(Change::Reconfiguration(Box::new(reconfiguration)))
    }

    fn step(signer: &Signer, previous: &Header, change: Change) -> ConfigStep {
        let (number, round) = (previous.number.next(), Round(0));
        let (config, digest) = (previous.config_after(), Some(change.digest()));
        let header = Header {
            number,
            previous: previous.hash(),
            config,
            change: digest,
            ..previous.clone()
        };
        let vote = Vote::sign(VoteKind::Precommit, number, round, Some(header.hash()), signer);
        let own = Endorsement { party: vote.signer, signature: vote.signature };
        let certificate = Certificate { round, precommits: vec![own; signer.network().quorum()] };
        ConfigStep { certified: CertifiedHeader { header, certificate }, change }
    }
}

impl Behaviour for Usurper {
    fn tick(&mut self, node: &mut Hijack) {
        if node.role() != Role::Consenter {
            return;
        }
        let Some(change) = Self::coup(node) else { return };
        node.send_to_consenters(&Message::Change(Arc::new(change.clone())));
        node.send_to_consenters(&Message::Sets(vec![Set::Change(change.clone())]));
        let steps = Message::Configs(vec![Self::step(node.signer, node.ledger.newest(), change)]);
        let nodes = node.network().config().nodes().map(|(other, _)| other);
        let others = nodes.filter(|other| other.party != node.signer.party());
        node.sends.extend(others.map(|other| (other, steps.clone())));
    }
}
