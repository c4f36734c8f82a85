//! Takes a signed change of config to the routers, and finds out what became of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arma_wire::message::Verdict;
use arma_wire::{ChangeError, Message, Reconfiguration};

use crate::link::Fault;
use crate::poller::Poller;
use crate::{Client, Error};

/// How often a router that has failed, or has put the change off, is tried again.
const REDIAL: Duration = Duration::from_millis(250);

impl Client {
    /// Returns once a certified step shows that the change is applied, or that it cannot be.
    pub fn reconfigure(
        &self,
        change: &Reconfiguration,
        timeout: Duration,
    ) -> Result<Result<(), ChangeError>, Error> {
        let network = self.newest();
        if let Err(refusal) = change.check(&network) {
            return Ok(Err(refusal));
        }
        let routers = Vec::from_iter(network.parties().flat_map(|party| network.routers_of(party)));
        let frame = Message::Reconfigure(Arc::new(change.clone())).to_frame();
        let mut poller = Poller::new()?;
        let mut links = poller.links(self, 0, routers.len());
        let (mut troubles, mut refusals) = (BTreeMap::new(), BTreeMap::new());
        let (started, mut dial_at) = (Instant::now(), Instant::now());
        while started.elapsed() < timeout {
            let dials = dial_at <= Instant::now();
            dial_at += if dials { REDIAL } else { Duration::ZERO };
            for (slot, router) in routers.iter().enumerate() {
                if dials && !links.is_open(slot) {
                    links.open(slot, *router);
                    links.send(slot, frame.clone());
                }
                let fault = match links.receive(slot) {
                    Ok(None) => continue,
                    Ok(Some(Message::Welcome(_))) => {
                        troubles.remove(&router.party);
                        continue;
                    }
                    Ok(Some(Message::Verdict(Verdict::Refused(refusal)))) => {
                        let fault = Fault::passing(&refusal);
                        if !matches!(
                            refusal,
                            ChangeError::UnknownBase { .. } | ChangeError::NoVote(_)
                        ) {
                            refusals.insert(router.party, fault.to_string());
                        }
                        fault
                    }
                    Ok(Some(other)) => Fault::unexpected(&other),
                    Err(fault) => fault,
                };
                links.close(slot);
                troubles.insert(router.party, fault);
            }
            if let Some(newer) = self.newer_than(&network) {
                return Ok(match change.check(&newer) {
                    Err(ChangeError::Replayed(_)) => Ok(()),
                    stale => stale,
                });
            }
            if refusals.len() >= network.one_correct() {
                let reasons = refusals.iter().map(|(party, why)| format!("party {party}: {why}"));
                return Ok(Err(ChangeError::Unfit(Vec::from_iter(reasons).join("; "))));
            }
            poller.wait_for(&mut links, dial_at.saturating_duration_since(Instant::now()))?;
        }
        let troubles = troubles.iter().map(|(party, fault)| format!("; party {party}: {fault}"));
        let state =
            format!("the change is not ordered, and may yet be{}", String::from_iter(troubles));
        Err(Error::TimedOut { after: timeout, state })
    }
}
