//! Asks the parties what their clocks show, and so also learns which still run release 0.1.0.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use arma_wire::message::{AskClock, Version};
use arma_wire::{Message, PartyId, Timestamp};

use crate::poller::Poller;
use crate::{Client, Error};

/// What one party has answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PartyClock {
    /// Its assembler has not heard from its consenter lately.
    Unknown,
    /// How far its consenter's clock is ahead of this host's, less the delay on the way here.
    AheadMs(i64),
    /// It speaks only the first version of the protocol.
    Old,
}

impl Client {
    /// Leaves out those of `parties` that give no answer within `timeout`.
    pub fn clocks(
        &self,
        parties: &[PartyId],
        timeout: Duration,
    ) -> Result<BTreeMap<PartyId, PartyClock>, Error> {
        let network = self.newest();
        let nodes = Vec::from_iter(parties.iter().flat_map(|party| network.assemblers_of(*party)));
        let (mut poller, mut clocks) = (Poller::new()?, BTreeMap::new());
        let (mut links, began) = (poller.links(self, 0, nodes.len()), Instant::now());
        for (slot, node) in nodes.iter().enumerate() {
            links.open_with(slot, *node, Version::V2);
            links.send(slot, Message::AskClock(AskClock).to_frame());
        }
        while let Some(left) = timeout.checked_sub(began.elapsed()) {
            for (slot, node) in nodes.iter().enumerate() {
                let now = Timestamp::from(SystemTime::now());
                let ahead = |time: Timestamp| PartyClock::AheadMs(time.ns_after(now) / 1_000_000);
                let clock = match links.receive(slot) {
                    Ok(None | Some(Message::Welcome(_))) => continue,
                    Ok(Some(Message::Clock(clock))) => {
                        Some(clock.time.map_or(PartyClock::Unknown, ahead))
                    }
                    Err(fault) if fault.refuses_version => Some(PartyClock::Old),
                    _ => None,
                };
                links.close(slot);
                clocks
                    .extend(clock.max(clocks.get(&node.party).copied()).map(|it| (node.party, it)));
            }
            if !(0..nodes.len()).any(|slot| links.is_open(slot)) {
                break;
            }
            poller.wait_for(&mut links, left)?;
        }
        Ok(clocks)
    }
}
