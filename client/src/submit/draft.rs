//! Transactions on their way from the caller to a frame.

use arma_wire::Transactions;

/// A full frame. It is small enough to stay in the cache while it is written to each party.
pub(super) const FRAME_BYTES: usize = 256 << 10;
/// What keeping track of a frame, and of each transaction in it, takes at most.
const FRAME_OVERHEAD_BYTES: usize = 1024;
const TRANSACTION_OVERHEAD_BYTES: usize = 48;

/// Transactions of one shard that fit a frame.
pub(super) struct Draft {
    pub(super) shard: usize,
    pub(super) transactions: Transactions,
    pub(super) tickets: Vec<u64>,
    /// The memory that it holds.
    pub(super) cost_bytes: usize,
}

impl Draft {
    pub(super) fn new(
        shard: usize,
        transactions: Transactions,
        tickets: Vec<u64>,
        room_bytes: usize,
    ) -> Self {
        let overhead_bytes = FRAME_OVERHEAD_BYTES + TRANSACTION_OVERHEAD_BYTES * tickets.len();
        let cost_bytes = transactions.size_bytes().max(room_bytes) + overhead_bytes;
        Self { shard, transactions, tickets, cost_bytes }
    }
}
