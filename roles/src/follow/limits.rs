//! The times and bounds on which all nodes that follow the chain agree.

use std::time::Duration;

use arma_wire::NodeId;

/// How often a consenter and an assembler send `Progress`.
pub(crate) const HEARTBEAT: Duration = Duration::from_millis(200);
/// A node that has missed this many heartbeats is taken to be down.
pub(crate) const SILENCE: Duration = HEARTBEAT.saturating_mul(4);
/// Headers taken from the feed ahead of time, so that one fetch can ask for many batches.
pub(crate) const PENDING_HEADERS: usize = 512;

/// The disk reads that `asker` may have under way at `own`. The party's own nodes may have one for
/// each reader and more, for they take an empty answer to mean damage.
pub(super) fn reads_allowed(own: NodeId, asker: NodeId) -> usize {
    if asker.party == own.party { 512 } else { 2 }
}
