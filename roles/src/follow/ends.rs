//! Asks some nodes for their newest headers, until each has shown its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use arma_wire::message::{FetchHeaders, Headers};
use arma_wire::{BlockNumber, CertifiedHeader, Message, Network, NodeId};

use crate::node::Outbox;

/// Asking from this block on brings only the number of the newest.
pub(crate) const BEYOND_ALL: BlockNumber = BlockNumber(u64::MAX);

#[derive(Debug)]
pub(crate) struct Ends {
    /// Random, so that an answer to an earlier life's question does not count.
    request: u64,
    /// Those that are still to show theirs, and the block to ask each for.
    open: BTreeMap<NodeId, BlockNumber>,
}

impl Ends {
    pub(crate) fn of(nodes: impl Iterator<Item = NodeId>, seed: [u8; 32]) -> Self {
        let request = u64::from_le_bytes(std::array::from_fn(|at| seed[at]));
        Self { request, open: nodes.map(|node| (node, BEYOND_ALL)).collect() }
    }

    pub(crate) fn awaited(&self) -> impl Iterator<Item = NodeId> {
        self.open.keys().copied()
    }

    pub(crate) fn is_done(&self) -> bool {
        self.open.is_empty()
    }

    /// Call it with each heartbeat.
    pub(crate) fn ask(&self, out: &mut Outbox) {
        for (node, from) in &self.open {
            out.send(
                *node,
                Message::FetchHeaders(FetchHeaders { request: self.request, from: *from }),
            );
        }
    }

    /// Gives the node's newest header, verified, once it has come.
    pub(crate) fn handle_answer(
        &mut self,
        from: NodeId,
        answer: &Headers,
        network: &Network,
    ) -> Option<Arc<CertifiedHeader>> {
        let asked = self.open.get_mut(&from).filter(|_| answer.request == self.request)?;
        let shown = answer.headers.last().filter(|last| {
            last.header.number >= *asked
                && last.header.config_after() <= network.config_number()
                && last.verify(network).is_ok()
        });
        *asked = answer.newest;
        if shown.is_some() || answer.newest == BlockNumber(0) {
            self.open.remove(&from);
        }
        shown.cloned().map(Arc::new)
    }
}
