use arma_wire::{Message, NodeId};

use super::{Behaviour, Hijack};

/// Claims to be far ahead or far behind, to make others prune too much, chase it, skip history,
/// or rejoin at the wrong block.
#[derive(Debug)]
pub struct Boaster;

impl Behaviour for Boaster {
    fn says(&mut self, node: &mut Hijack, to: NodeId, mut message: Message) -> Option<Message> {
        if to.party == node.signer.party() {
            return Some(message);
        }
        let mut lie = |truth: &mut u64| *truth = node.dice.pick(&[0, *truth + 1000, u64::MAX]);
        match &mut message {
            Message::Progress(progress) => {
                lie(&mut progress.config.0);
                lie(&mut progress.block.0);
                lie(&mut progress.assembled.0);
                progress.votes_above.iter_mut().for_each(|fence| lie(&mut fence.0));
            }
            Message::Headers(headers) => {
                lie(&mut headers.newest.0);
                lie(&mut headers.first_block.get_or_insert_default().0);
            }
            Message::Fetched(fetched) => {
                lie(&mut fetched.stored.0);
                lie(&mut fetched.first_block.get_or_insert_default().0);
            }
            Message::Tip(tip) => lie(&mut tip.height.0),
            _ => {}
        }
        Some(message)
    }
}
