use std::sync::Arc;

use arma_wire::{Change, ConfigStep, Header, Message, Ready, Reconfiguration, Role, Set, Signer};

use super::false_certificate::certified_alone;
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
        let header = Header {
            number: previous.number.next(),
            previous: previous.hash(),
            config: previous.config_after(),
            change: Some(change.digest()),
            ..previous.clone()
        };
        ConfigStep { certified: certified_alone(header, signer), change }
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
