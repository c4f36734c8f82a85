use std::collections::BTreeMap;

use arma_wire::{Message, NodeId, PartyId};

use super::forgery::Forgery;
use super::{Behaviour, Hijack};

/// A primary that shows different batches for one height, all holding the same transactions.
#[derive(Debug)]
pub struct Equivocator {
    to_each: bool,
    chains: BTreeMap<PartyId, Forgery>,
}

impl Equivocator {
    /// Each secondary gets a batch of its own, and none gets a second share.
    pub fn to_each() -> Self {
        Self { to_each: true, chains: BTreeMap::new() }
    }

    /// The last party gets a batch of its own. The primary signs both, that one first.
    pub fn to_a_minority() -> Self {
        Self { to_each: false, chains: BTreeMap::new() }
    }
}

impl Behaviour for Equivocator {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        let us = node.signer.party();
        if let Message::Share(real) = &message {
            if let Some(forged) = self.chains.values().find_map(|chain| chain.share(node, real)) {
                if self.to_each {
                    return None;
                }
                node.sends.push((to, Message::Share(forged)));
            }
            return Some(message);
        }
        let minority = node.network().parties().filter(|party| *party != us).last();
        if to.party == us || !(self.to_each || Some(to.party) == minority) {
            return Some(message);
        }
        let chain = self.chains.entry(to.party).or_default();
        Some(chain.swap(node, message, |node, shard, batch| batch.push(node.invent(shard))))
    }
}
