//! What nodes do about other parties' conduct: they rest them, blame them, and keep evidence.

use std::collections::BTreeMap;
use std::time::Duration;

use arma_wire::health::Offence;
use arma_wire::{Evidence, PartyId, Time};

use super::{Event, ProcessId, SOCKET_MESSAGES, World};
use crate::check::{Fault, Verdict, ensure};

/// Until when a process reads nothing from each party, and what waits in the sockets meanwhile.
pub(super) type Rests = BTreeMap<PartyId, (Time, Vec<Event>)>;

impl World {
    pub(super) fn rest(&mut self, id: ProcessId, party: PartyId, span: Duration) -> Verdict {
        let node = self.processes[id].node;
        ensure!(
            !self.checks.is_honest(party)
                || self.checks.impersonated.contains(&party)
                || !self.checks.is_honest(node.party),
            "{node} rests party {party} for {span:?}"
        );
        self.processes[id].rests.entry(party).or_default().0 = self.now + span;
        self.agenda.add(self.now + span, Event::RestEnds(id, party));
        Ok(())
    }

    /// Gives the event back unless it is a message from a party that rests.
    pub(super) fn hold_if_resting(&mut self, event: Event) -> Option<Event> {
        let Event::Message(id, from, _) = &event else { return Some(event) };
        let Some((_, waiting)) = self.processes[*id].rests.get_mut(&from.party) else {
            return Some(event);
        };
        waiting.extend((waiting.len() < SOCKET_MESSAGES).then_some(event));
        None
    }

    pub(super) fn end_rest(&mut self, id: ProcessId, party: PartyId) {
        let rests = &mut self.processes[id].rests;
        if rests.get(&party).is_some_and(|(until, _)| *until <= self.now)
            && let Some((_, waiting)) = rests.remove(&party)
        {
            self.agenda.add_first(self.now, waiting);
        }
    }

    /// A party that is cut off or stopped may be slow, and one with a damaged journal may sign twice.
    pub(super) fn check_blame(
        &mut self,
        id: ProcessId,
        party: PartyId,
        offence: Offence,
    ) -> Verdict {
        let node = self.processes[id].node;
        if !self.checks.is_honest(node.party) || self.checks.impersonated.contains(&party) {
            return Ok(());
        }
        self.trace
            .line(self.now, format_args!("{node} says that party {party} {}", offence.deed()));
        let least_fault = match offence {
            Offence::Slow => None,
            Offence::TwoValues => Some(Fault::Damaged),
            Offence::FalseSignature => Some(Fault::Byzantine),
        };
        ensure!(
            self.checks.fault_of(party) >= least_fault,
            "{node} blames party {party}: {offence:?}"
        );
        self.checks.blamed.insert((party, offence));
        Ok(())
    }

    pub(super) fn check_evidence(&self, evidence: &Evidence) -> Verdict {
        let genesis = &self.checks.configs.get(Default::default())?.network;
        let read = Evidence::parse(evidence.to_string().as_bytes());
        read.and_then(|it| it.check(genesis).map(drop))
            .map_err(|why| format!("evidence fails: {why}"))
    }
}
