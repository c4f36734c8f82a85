use arma_wire::{Complaint, Grievance, Message, Role};

use super::{Behaviour, Hijack};

/// Complains about every term, without cause and without pause.
#[derive(Debug)]
pub struct Complainer;

impl Behaviour for Complainer {
    fn tick(&mut self, node: &mut Hijack) {
        let Role::Batcher(shard) = node.role() else { return };
        let newest = node.ledger.newest();
        // Complaints that differ must still count as one signer's.
        let grievance = node.dice.pick(&[Grievance::Censored, Grievance::Forked]);
        let term = newest.shard(shard).term;
        let complaint = Complaint::sign(shard, term, newest.number, grievance, node.signer);
        node.send_to_consenters(&Message::Complaint(complaint));
    }
}
