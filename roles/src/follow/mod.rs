//! Following the chain: getting headers and ordered batches from whoever has them, and serving
//! them to others. Batchers, assemblers and consenters all do it with these parts.

mod asker;
mod batch_fetch;
mod batch_store;
mod ends;
mod feed;
mod header_store;
mod holders;
mod limits;
mod served;

pub(crate) use asker::{Asker, TURN};
pub(crate) use batch_fetch::BatchFetch;
pub(crate) use batch_store::BatchStore;
pub(crate) use ends::{BEYOND_ALL, Ends};
pub(crate) use feed::Feed;
pub(crate) use header_store::HeaderStore;
pub(crate) use holders::Holders;
pub(crate) use limits::{HEARTBEAT, PENDING_HEADERS, SILENCE};
