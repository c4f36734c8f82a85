//! Following the chain: getting headers and ordered batches from whoever has them, and serving
//! them to others. Batchers, assemblers and consenters all do it with these parts.

mod asker;
mod batch_fetch;
mod batch_store;
mod feed;
mod header_store;
mod keepers;

pub(crate) use asker::{Asker, TURN};
pub(crate) use batch_fetch::BatchFetch;
pub(crate) use batch_store::BatchStore;
pub(crate) use feed::Feed;
pub(crate) use header_store::HeaderStore;
pub(crate) use keepers::Keepers;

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
fn reads_allowed(own: NodeId, asker: NodeId) -> usize {
    if asker.party == own.party { 512 } else { 2 }
}
