//! What other parties' messages cost a node, in the time of a nominal core. Only the ratios matter.

use std::time::Duration;

use arma_wire::PartyId;
use arma_wire::health::Offence;

pub(crate) const MESSAGE: Duration = Duration::from_micros(2);
pub(crate) const SIGNATURE: Duration = Duration::from_micros(50);

/// Of receiving or sending them.
pub(crate) fn of_bytes(count: usize) -> Duration {
    Duration::from_nanos(count as u64 / 2)
}

/// What a role has found out about other parties, for the code around it that keeps their accounts.
#[derive(Debug)]
pub(crate) enum Finding {
    /// The party has made the node do this much work.
    Charge(PartyId, Duration),
    /// The node has done useful work, for which each party may have had to send this much.
    Earn(Duration),
    Blame(PartyId, Offence),
}
