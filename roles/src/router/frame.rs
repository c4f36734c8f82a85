//! A frame of transactions, while a router holds it.

use arma_wire::message::Recipient;
use arma_wire::message::Submit;
use arma_wire::{Network, Transactions};

use crate::node::Peer;

#[derive(Debug)]
pub(super) struct Frame {
    pub(super) from: Peer,
    /// Set if its client wants a receipt.
    pub(super) recipient: Option<Recipient>,
    pub(super) submit: Submit,
    pub(super) transactions: Transactions,
    /// What it counts for in rates.
    pub(super) payloads: usize,
    /// What it counts for in turns.
    pub(super) work: u64,
    /// That of its first transaction, against whose budget it counts. Clients frame each shard apart.
    pub(super) shard: arma_wire::ShardId,
    pub(super) arrived_at: arma_wire::Time,
}

impl Frame {
    /// What the frame counts for against every bound. Tiny frames are not free.
    pub(super) fn weight(&self) -> usize {
        self.transactions.size_bytes() + 256
    }
}

/// A run's head may be false, so it counts for no more than its bytes could hold.
pub(super) fn payloads_in(frame: &Transactions, network: &Network) -> usize {
    let run = (frame.len() == 1).then(|| network.run_of(frame.get(0))).flatten();
    let most = frame.size_bytes() / Transactions::size_of_one(1);
    run.map_or(frame.len(), |run| (run.count as usize).min(most).max(1))
}
