//! The figures that a role gives its monitor.

use arma_wire::{BlockNumber, PartyId, Term};

/// What a role says of itself. It leaves at their defaults those that it does not have.
#[derive(Clone, Copy, Debug, Default)]
pub struct Readings {
    pub is_ready: bool,
    /// It has no room for more, since what comes after it has none.
    pub is_pushing_back: bool,
    /// A running total: checked by a router, and ordered for the other roles.
    pub transactions: u64,
    pub refused: u64,
    /// Transactions that it has received and not yet begun on.
    pub waiting_bytes: usize,
    pub pooled: usize,
    pub block: BlockNumber,
    /// The oldest that an assembler keeps.
    pub first_block: BlockNumber,
    pub archive: Option<arma_wire::health::ArchiveHealth>,
    /// The newest that it has heard of.
    pub newest_block: BlockNumber,
    pub term: Term,
    pub primary: PartyId,
    /// Between a consenter's wall clock and the median of all voters'.
    pub clock_distance: std::time::Duration,
    /// The voters to which a consenter has a link, and those that it hears from. Each counts its own.
    pub parties_reached: usize,
    pub parties_heard: usize,
    pub space: arma_wire::health::Space,
}
