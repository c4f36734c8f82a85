//! A whole batch from the primary, before the chain takes it.

use arma_wire::Batch;

use super::fingerprint::Fingerprint;

pub(super) struct Offer {
    pub(super) batch: Batch,
    /// Only for a batch that this party copied together, and so has hashed.
    pub(super) prints: Option<Vec<Fingerprint>>,
}
