//! A whole batch from the primary, before the chain takes it.

use arma_wire::{Batch, Time};

use super::fingerprint::Fingerprint;

pub(super) struct Offer {
    pub(super) batch: Batch,
    /// Only for a batch that this party copied together, and so has hashed.
    pub(super) prints: Option<Vec<Fingerprint>>,
    /// When the batch, or its outline, came.
    pub(super) came_at: Time,
}

impl Offer {
    pub(super) fn whole(now: Time, batch: Batch) -> Self {
        Self { batch, prints: None, came_at: now }
    }
}
