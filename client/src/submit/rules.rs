//! The thresholds and limits that follow from the config and the options.

use arma_wire::BlockNumber;

#[derive(Clone, Copy, Debug)]
pub(super) struct Rules {
    /// The parties that it takes for a transaction to be accepted: N-F, or all that were named.
    pub(super) accepting: usize,
    /// For a claim to be believed: F+1, or all that were named if they are fewer.
    pub(super) credible: usize,
    /// For a position to be believed: F+1, however few were named.
    pub(super) witnesses: usize,
    pub(super) until_ordered: bool,
    /// A run cannot be too old, and is never looked for in the ledger.
    pub(super) sends_runs: bool,
    pub(super) most_frame_bytes: usize,
    pub(super) most_frame_transactions: usize,
    /// The block after which the config is in force.
    pub(super) in_force_after: BlockNumber,
}
