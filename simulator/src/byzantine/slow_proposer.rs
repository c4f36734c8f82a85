use std::sync::Arc;
use std::time::Duration;

use arma_wire::{Header, Message, NodeId, Proposal, Value};

use super::{Behaviour, Hijack};

/// A consenter that proposes only empty blocks, and those after this delay.
#[derive(Debug)]
pub struct SlowProposer(pub Duration);

impl Behaviour for SlowProposer {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        let Message::Proposal(real) = &message else { return Some(message) };
        let (real, previous) = (&real.value.header, node.ledger.header(real.block().minus(1))?);
        let header = Header {
            change: None,
            sets: Value::digest_of(&Vec::new(), real.time()),
            batches: Vec::new(),
            term_changes: Vec::new(),
            shards: previous.shards.clone(),
            total_transactions: previous.total_transactions,
            total_bytes: previous.total_bytes,
            ..real.clone()
        };
        let empty =
            Proposal::sign(real.round, None, Value { header, sets: Vec::new() }, node.signer);
        node.later.push((self.0, to, Message::Proposal(Arc::new(empty))));
        None
    }
}
