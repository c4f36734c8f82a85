use arma_wire::message::Outline;
use arma_wire::message::Piece;
use arma_wire::{Message, NodeId};

use super::{Behaviour, Hijack};

/// A primary that outlines each batch by frames that nobody has, and never sends it whole.
#[derive(Debug)]
pub struct FalseOutline;

impl Behaviour for FalseOutline {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        match message {
            Message::Batch(batch) if node.proposes(&batch) && to.party != node.signer.party() => {
                let piece = |name| Piece { count: 1, name: Some(name) };
                let pieces = (0..node.dice.below(3) as u64).map(piece).collect();
                let unnamed = batch.transactions().iter().skip(1).collect();
                Some(Message::Outline(Outline { header: *batch.header(), pieces }, unnamed))
            }
            other => Some(other),
        }
    }
}
