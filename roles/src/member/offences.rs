//! The offences that a node has lately seen, for its party's operator.

use std::collections::BTreeMap;
use std::time::Duration;

use arma_wire::health::Offence;
use arma_wire::{NodeId, PartyId, Time};

use crate::node::{Action, Outbox};

/// How long one is shown. Signing two values stays, as it is looked for only until it is found.
const SHOWN: Duration = Duration::from_secs(15 * 60);

/// When each was last seen.
#[derive(Default)]
pub(super) struct Offences(BTreeMap<(PartyId, Offence), Time>);

impl Offences {
    pub(super) fn note(
        &mut self,
        now: Time,
        own: NodeId,
        (party, offence): (PartyId, Offence),
        out: &mut Outbox,
    ) {
        if self.0.insert((party, offence), now).is_none() {
            tracing::warn!(node = %own, "party {party} {}", offence.deed());
        }
        out.push(Action::Blame(party, offence));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn recent(&mut self, now: Time) -> Vec<(PartyId, Offence)> {
        self.0.retain(|(_, offence), at| *offence == Offence::TwoValues || now < *at + SHOWN);
        self.0.keys().copied().collect()
    }
}
