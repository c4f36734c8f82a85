//! Asks the parties about their condition, and so also learns which still run release 0.1.0.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use arma_wire::health::{AskHealth, Health};
use arma_wire::message::Version;
use arma_wire::{Message, PartyId, Timestamp};

use crate::poller::Poller;
use crate::{Client, Error};

/// What one party has answered.
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "internals", visibility::make(pub))]
pub(crate) enum PartyHealth {
    /// With what this host's clock showed when it came.
    Told(Health, Timestamp),
    /// It speaks only the first version of the protocol.
    Old,
}

impl Client {
    /// Leaves out those of `parties` that give no answer within `timeout`.
    #[cfg_attr(feature = "internals", visibility::make(pub))]
    pub(crate) fn health(
        &self,
        parties: &[PartyId],
        timeout: Duration,
    ) -> Result<BTreeMap<PartyId, PartyHealth>, Error> {
        let network = self.newest();
        let nodes = Vec::from_iter(parties.iter().flat_map(|party| network.assemblers_of(*party)));
        let (mut poller, mut answers) = (Poller::new()?, BTreeMap::new());
        let (mut links, began) = (poller.links(self, 0, nodes.len()), Instant::now());
        for (slot, node) in nodes.iter().enumerate() {
            links.open_with(slot, *node, Version::V2);
            links.send(slot, Message::AskHealth(AskHealth).to_frame());
        }
        while let Some(left) = timeout.checked_sub(began.elapsed()) {
            for (slot, node) in nodes.iter().enumerate() {
                match links.receive(slot) {
                    Ok(None | Some(Message::Welcome(_))) => continue,
                    Ok(Some(Message::Health(health))) => {
                        answers
                            .entry(node.party)
                            .or_insert(PartyHealth::Told(health, SystemTime::now().into()));
                    }
                    Err(fault) if fault.refuses_version => {
                        drop(answers.insert(node.party, PartyHealth::Old))
                    }
                    _ => {}
                }
                links.close(slot);
            }
            if !(0..nodes.len()).any(|slot| links.is_open(slot)) {
                break;
            }
            poller.wait_for(&mut links, left)?;
        }
        Ok(answers)
    }
}
