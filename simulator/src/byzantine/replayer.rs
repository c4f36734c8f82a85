use std::sync::Arc;

use arma_roles::node::Peer;
use arma_wire::message::Submit;
use arma_wire::{
    BatchHeader, BatchPlace, Complaint, Grievance, Message, Network, NodeId, Role, ShardId, Share,
    Signer,
};

use super::{Behaviour, Hijack};
use crate::scheme::KeyedHash;

/// Sends again what was once valid: its own messages, all parties' sets, and ordered
/// transactions. It also signs shares and complaints for another network and another config.
#[derive(Debug, Default)]
pub struct Replayer {
    /// With the role that may send each.
    old: Vec<(Role, Message)>,
    elsewhere: Option<Arc<Network>>,
}

impl Replayer {
    /// The same key in a network that differs in one setting, and so in its id.
    fn signer_elsewhere(&mut self, node: &Hijack) -> Option<Signer> {
        if self.elsewhere.is_none() {
            let mut config = node.network().config().clone();
            config.protocol.window += 1;
            self.elsewhere = Network::with_scheme(config, &KeyedHash).ok().map(Arc::new);
        }
        Signer::new(self.elsewhere.clone()?, node.signer.key().clone())
    }

    fn act_as_batcher(&mut self, node: &mut Hijack, shard: ShardId) -> Option<()> {
        let (newest, foreign) = (node.ledger.newest(), self.signer_elsewhere(node)?);
        let (state, block) = (newest.shard(shard), newest.number);
        let complaint = Complaint::sign(shard, state.term, block, Grievance::Censored, &foreign);
        node.send_to_consenters(&Message::Complaint(complaint));

        let (term, height, previous) = (state.term, state.height.next(), state.head);
        let config = newest.config_after();
        let (config, signer) = node.dice.pick(&[(config, &foreign), (config.next(), node.signer)]);
        let place = BatchPlace { config, shard, term, height, previous };
        let batch = BatchHeader { place, count: 1, size_bytes: 5, digest: Default::default() };
        node.send_to_consenters(&Message::Share(Share::sign(batch, signer)));

        let ordered = node.ledger.transactions_of(shard).last()?;
        let forward =
            Message::Submit(Submit { frame: 0, since: block }, [ordered].into_iter().collect());
        let primary = node.network().primary(shard, term);
        node.sends.push((primary.router(0), forward));
        Some(())
    }
}

impl Behaviour for Replayer {
    fn hears(&mut self, _: &mut Hijack, _: Peer, message: Message) -> Option<Message> {
        if let Message::Proposal(proposal) = &message {
            self.old.push((Role::Consenter, Message::Sets(proposal.value.sets.clone())));
            self.old.push((Role::Consenter, message.clone()));
        }
        Some(message)
    }

    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        if to.role == Role::Consenter && !matches!(message, Message::Progress(_)) {
            self.old.push((node.role(), message.clone()));
        }
        Some(message)
    }

    fn tick(&mut self, node: &mut Hijack) {
        for _ in 0..self.old.len().min(4) {
            let (role, message) = &self.old[node.dice.below(self.old.len())];
            if *role == node.role() {
                node.send_to_consenters(message);
            }
        }
        if let Role::Batcher(shard) = node.role() {
            self.act_as_batcher(node, shard);
        }
    }
}
