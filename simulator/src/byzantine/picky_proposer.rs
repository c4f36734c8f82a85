use arma_roles::node::Peer;
use arma_wire::{BatchHeader, Message, Set, ShardId};

use super::{Behaviour, Hijack};

/// A consenter whose proposals are valid, but leave shares out.
#[derive(Debug)]
pub struct PickyProposer {
    /// `None` stands for every shard.
    ignored: Option<ShardId>,
}

impl PickyProposer {
    pub fn ignoring(shard: ShardId) -> Self {
        Self { ignored: Some(shard) }
    }

    pub fn only_complaints() -> Self {
        Self { ignored: None }
    }

    fn admits(&self, batch: &BatchHeader) -> bool {
        self.ignored.is_some_and(|shard| shard != batch.place.shard)
    }
}

impl Behaviour for PickyProposer {
    fn hears(&mut self, _: &mut Hijack, _: Peer, mut message: Message) -> Option<Message> {
        match &mut message {
            Message::Share(share) if !self.admits(&share.batch) => return None,
            Message::Change(_) => return None,
            Message::Sets(sets) => sets.retain(|set| match set {
                Set::Shares(batch, _) => self.admits(batch),
                Set::Complaints(_) => true,
                Set::Change(_) => false,
            }),
            _ => {}
        }
        Some(message)
    }
}
