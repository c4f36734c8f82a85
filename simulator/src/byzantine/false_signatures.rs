use arma_wire::{Message, NodeId, SIGNED_OVERHEAD_BYTES};

use super::forgery::Forgery;
use super::{Behaviour, Hijack};

/// A primary that pads its batches with invalid transactions: badly signed ones, or empty ones
/// if the network is unsigned.
#[derive(Debug)]
pub struct FalseSignatures {
    invalid: usize,
    valid: usize,
    chain: Forgery,
}

impl FalseSignatures {
    pub fn padding(invalid: usize) -> Self {
        Self { invalid, valid: 0, chain: Forgery::default() }
    }

    /// Hides them among valid transactions that no router has seen.
    #[must_use]
    pub fn among(self, valid: usize) -> Self {
        Self { valid, ..self }
    }
}

impl Behaviour for FalseSignatures {
    fn says(&mut self, node: &mut Hijack, _: NodeId, message: Message) -> Option<Message> {
        Some(self.chain.swap(node, message, |node, shard, batch| {
            batch.extend((0..self.valid).map(|_| node.invent(shard)));
            for _ in 0..self.invalid {
                let invalid = if node.network().config().clients.signed {
                    node.invent_with(shard, |bytes| bytes[SIGNED_OVERHEAD_BYTES - 1] ^= 1)
                } else {
                    Vec::new()
                };
                batch.insert(node.dice.within(0..=batch.len()), invalid);
            }
        }))
    }
}
