//! Messages for a block on which this consenter has not started.

use std::collections::{BTreeMap, VecDeque};

use arma_wire::{BlockNumber, Message, Network, PartyId, Round};

/// From each party: those of four smooth decisions.
const MOST_MESSAGES: usize = 12;

#[derive(Default)]
pub(crate) struct Early(BTreeMap<PartyId, VecDeque<(BlockNumber, Message)>>);

impl Early {
    pub(crate) fn hold(&mut self, from: PartyId, block: BlockNumber, message: Message) {
        let held = self.0.entry(from).or_default();
        if held.len() == MOST_MESSAGES {
            held.pop_front();
        }
        held.push_back((block, message));
    }

    pub(crate) fn keep_voters(&mut self, network: &Network) {
        self.0.retain(|party, _| network.is_voter(*party));
    }

    /// The parties that have started on the block.
    pub(crate) fn senders(&self, block: BlockNumber) -> impl Iterator<Item = PartyId> {
        let senders = self.0.iter().filter(move |(_, held)| held.iter().any(|it| it.0 == block));
        senders.map(|(party, _)| *party)
    }

    /// Whether the party has sent a proposal for the block's first round.
    pub(crate) fn has_proposal(&self, from: PartyId, block: BlockNumber) -> bool {
        self.0.get(&from).into_iter().flatten().any(|(held, message)| {
            *held == block && matches!(message, Message::Proposal(it) if it.round == Round(0))
        })
    }

    pub(crate) fn take(&mut self, up_to: BlockNumber) -> Vec<(PartyId, Message)> {
        let mut due = Vec::new();
        for (from, held) in &mut self.0 {
            while let Some(at) = held.iter().position(|(block, _)| *block <= up_to) {
                due.extend(held.remove(at).map(|(_, message)| (*from, message)));
            }
        }
        due
    }
}
