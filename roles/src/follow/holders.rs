//! The nodes that may hold headers or batches.

use arma_wire::{BlockNumber, Network, NetworkConfig, NodeId, PartyId, ShardId};

/// All but the node that asks. Other parties' learners are left out, as they may never have started.
#[derive(Clone, Debug)]
pub(crate) struct Holders {
    pub(super) present: Vec<NodeId>,
    /// Of removed parties. They may be alone in holding the last blocks before their removal, and
    /// are gone soon after a quorum has those.
    pub(super) former: Vec<NodeId>,
}

impl Holders {
    /// For the shard's batches of the blocks after `last`.
    pub(crate) fn of_batches(
        network: &Network,
        own: NodeId,
        shard: ShardId,
        last: BlockNumber,
    ) -> Self {
        Self::new(network, own, last, |party| party.batcher(shard))
    }

    /// For the headers after `last`.
    pub(crate) fn of_headers(network: &Network, own: NodeId, last: BlockNumber) -> Self {
        Self::new(network, own, last, PartyId::consenter)
    }

    /// Starts at `own`'s party, so that parties spread their requests. Assemblers come last.
    fn new(
        network: &Network,
        own: NodeId,
        last: BlockNumber,
        first_choice: impl Fn(PartyId) -> NodeId,
    ) -> Self {
        let nodes_of = |parties: &[PartyId]| {
            let assemblers = parties.iter().flat_map(|party| network.assemblers_of(*party));
            let nodes = parties.iter().map(|party| first_choice(*party)).chain(assemblers);
            nodes.filter(|node| *node != own).collect()
        };
        let mut present: Vec<_> = network.parties().collect();
        match present.iter().position(|party| *party == own.party) {
            Some(place) => present.rotate_left(place),
            None => present.insert(0, own.party),
        }
        let former = network.former_parties().rev().take(NetworkConfig::MAX_PARTIES);
        let former = former.filter(|(party, left_at)| *party != own.party && *left_at > last);
        let former: Vec<_> = former.map(|(party, _)| party).collect();
        Self { present: nodes_of(&present), former: nodes_of(&former) }
    }
}
