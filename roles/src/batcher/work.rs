//! One measure of what transactions cost a shard.

use arma_wire::Network;

/// What transactions cost to order, in a unit by which a frame of the most transactions and a
/// frame of the most bytes cost about the same.
pub(super) fn work(network: &Network, count: usize, size_bytes: usize) -> u64 {
    (size_bytes + count * network.max_frame_bytes() / network.max_frame_transactions()) as u64
}
