use arma_wire::{Message, NodeId};

use super::forgery::Forgery;
use super::{Behaviour, Hijack};

/// A primary that batches a transaction for the second time.
#[derive(Debug)]
pub struct Repeater {
    later: bool,
    chain: Forgery,
}

impl Repeater {
    pub fn within_a_batch() -> Self {
        Self { later: false, chain: Forgery::default() }
    }

    /// Repeats an ordered transaction: the newest, or one near the far edge of the window.
    pub fn in_a_later_batch() -> Self {
        Self { later: true, chain: Forgery::default() }
    }
}

impl Behaviour for Repeater {
    fn says(&mut self, node: &mut Hijack, _: NodeId, message: Message) -> Option<Message> {
        Some(self.chain.swap(node, message, |node, shard, batch| {
            if !self.later {
                return batch.extend(batch.first().cloned());
            }
            let ordered = node.ledger.transactions_of(shard);
            let window = node.network().config().protocol.window as usize;
            let back = node.dice.pick(&[1, window - 1, window, window + 1]).max(1);
            if let Some(old) = ordered.get(ordered.len().saturating_sub(back)) {
                batch.insert(0, old.to_vec());
            }
        }))
    }
}
