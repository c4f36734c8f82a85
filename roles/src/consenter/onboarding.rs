//! When a learner may ask for its vote.
//!
//! A vote raises the quorum, so a party that cannot yet use it would count as a fault. Its consenter,
//! an assembler and every batcher must be up, and must each have reached a block that the network
//! had only just decided. The goal lags a little, as a busy network is never quite caught.

use std::collections::{BTreeMap, VecDeque};

use arma_wire::{BlockNumber, NodeId, Signer, Time};

use crate::follow::SILENCE;

/// The goal is the network's block at the oldest of this many heartbeats, the present one included.
const LAG_HEARTBEATS: usize = 4;

#[derive(Debug, Default)]
pub(super) struct Onboarding {
    /// The last heartbeat of each other consenter, and of the party's own nodes.
    reports: BTreeMap<NodeId, (Time, BlockNumber)>,
    /// Oldest first.
    goals: VecDeque<BlockNumber>,
}

impl Onboarding {
    pub(super) fn hear(&mut self, now: Time, from: NodeId, block: BlockNumber) {
        self.reports.insert(from, (now, block));
    }

    /// Call it with each heartbeat. The consenter has `reached` that block.
    pub(super) fn has_caught_up(
        &mut self,
        now: Time,
        signer: &Signer,
        reached: BlockNumber,
    ) -> bool {
        let (network, own) = (signer.network(), signer.party());
        let block_of = |node: NodeId| {
            self.reports.get(&node).filter(|(at, _)| now < *at + SILENCE).map(|(_, block)| *block)
        };
        let mut blocks: Vec<_> =
            network.parties().filter_map(|p| block_of(p.consenter())).collect();
        if blocks.len() < network.quorum() {
            self.goals.clear();
            return false;
        }
        // Among a quorum, the (F+1)-th highest lies between two correct parties' blocks.
        blocks.sort_unstable_by(|a, b| b.cmp(a));
        self.goals.push_back(blocks[network.faults()]);
        if self.goals.len() > LAG_HEARTBEATS {
            self.goals.pop_front();
        }
        let goal = self.goals[0].max(network.since());
        let is_there = |node| block_of(node).is_some_and(|block| block >= goal);
        reached >= goal
            && network.assemblers_of(own).any(is_there)
            && network.shards().all(|shard| is_there(own.batcher(shard)))
    }
}
