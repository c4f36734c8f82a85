use arma_wire::{Batch, Message, NodeId};

use super::{Behaviour, Hijack};

/// Passes `["ab", "c"]` off as `["a", "bc"]` under the same header, as a primary and when asked.
#[derive(Debug)]
pub struct ShiftedBoundaries;

impl Behaviour for ShiftedBoundaries {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        let Message::Batch(real) = &message else { return Some(message) };
        let transactions = real.transactions();
        if transactions.len() < 2 || to.party == node.signer.party() {
            return Some(message);
        }
        // The offset at which the first transaction ends comes right after the last one's bytes.
        let at: usize = transactions.iter().map(<[u8]>::len).sum();
        let earlier = (transactions.get(0).len() as u32).saturating_sub(1).to_le_bytes();
        let mut archive = real.archive().to_vec();
        archive[at..][..earlier.len()].copy_from_slice(&earlier);
        Batch::parse(archive.into()).ok().map(Message::Batch)
    }
}
