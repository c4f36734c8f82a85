//! What can be done to processes and their disks, and how it is undone.

use std::time::Duration;

use arma_roles::node::Past;
use arma_wire::{NodeId, PartyId, Role};

use super::{Event, ProcessId, Weather, World};
use crate::check::Fault;

/// The nodes that a fault strikes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Everyone,
    Party(PartyId),
    Node(NodeId),
}

impl From<PartyId> for Target {
    fn from(party: PartyId) -> Self {
        Self::Party(party)
    }
}

impl From<NodeId> for Target {
    fn from(node: NodeId) -> Self {
        Self::Node(node)
    }
}

impl World {
    /// The target's processes. The trace says what is done to them.
    pub(crate) fn strike(&mut self, target: Target, what: &str) -> Vec<ProcessId> {
        self.trace.line(self.now, format_args!("FAULT {what}: {target:?}"));
        let is_struck = |id: &ProcessId| match (target, self.processes[*id].node) {
            (Target::Everyone, _) => true,
            (Target::Party(party), node) => node.party == party,
            (Target::Node(struck), node) => node == struck,
        };
        (0..self.processes.len()).filter(is_struck).collect()
    }

    /// Like `kill -9`: what was written stays in the disk's cache.
    pub(crate) fn crash(&mut self, target: Target) {
        self.strike(target, "crash").into_iter().for_each(|id| self.stop(id));
    }

    /// Also calls off the restarts that are due.
    pub(super) fn crash_for_good(&mut self, target: Target) {
        for id in self.strike(target, "crash") {
            self.stop(id);
            self.agenda.cancel_restarts(id);
        }
    }

    pub(crate) fn cut_power(&mut self, target: Target) {
        self.strike(target, "power cut").into_iter().for_each(|id| self.power_off(id));
    }

    pub(super) fn power_off(&mut self, id: ProcessId) {
        self.processes[id].powered_off = true;
        self.stop(id);
        self.processes[id].disk.cut_power();
    }

    /// Starts those that are down by then, not quite together.
    pub(crate) fn restart(&mut self, target: Target, after: Duration) {
        for id in self.strike(target, "restart ordered") {
            let at = self.now + after + self.latency();
            self.agenda.add(at, Event::Restart(id));
        }
    }

    pub(crate) fn freeze(&mut self, target: Target) {
        for id in self.strike(target, "freeze") {
            if self.processes[id].is_listening() {
                self.processes[id].frozen.get_or_insert_default();
            }
        }
    }

    pub(crate) fn thaw(&mut self, target: Target) {
        for id in self.strike(target, "thaw") {
            let waiting = self.processes[id].frozen.take().unwrap_or_default();
            // Ahead of all else, so that each link keeps its order.
            self.agenda.add_first(self.now, waiting);
        }
    }

    /// Stops the party and empties its disks.
    pub(crate) fn wipe(&mut self, party: PartyId) {
        self.checks.blame(party, Fault::Wiped);
        for id in self.strike(party.into(), "wipe") {
            self.stop(id);
            self.processes[id].disk.wipe();
            self.processes[id].wiped = true;
        }
    }

    /// What an operator does for a party that lost its disk, or whose disk is beyond repair.
    pub(crate) fn rejoin(&mut self, party: PartyId) {
        self.wipe(party);
        for id in self.strike(party.consenter().into(), "rejoin") {
            self.processes[id].past = Past::Lost;
        }
        self.restart(party.into(), Duration::ZERO);
    }

    /// Flips one bit of what the node has synced.
    pub(crate) fn flip_bit(&mut self, node: NodeId) {
        self.checks.blame(node.party, Fault::Damaged);
        for id in self.strike(node.into(), "bit flip") {
            self.processes[id].disk.flip_bit();
        }
    }

    pub(crate) fn set_disk_full(&mut self, target: Target, full: bool) {
        for id in self.strike(target, if full { "disk full" } else { "disk has room" }) {
            self.processes[id].disk.set_full(full);
        }
    }

    pub(crate) fn fail_next_sync(&mut self, target: Target) {
        for id in self.strike(target, "next sync fails") {
            self.processes[id].disk.set_sync_fails(true);
        }
    }

    /// Draws anew which twin each other party sees.
    pub(crate) fn shuffle_twins(&mut self) {
        self.links.sees_second.clear();
        let parties = self.all_parties();
        let seconds =
            self.directory.keys().filter(|(node, second)| *second && node.role == Role::Consenter);
        for (node, _) in seconds {
            let seeing = parties.iter().copied().filter(|_| self.dice.chance(0.5));
            self.links.sees_second.extend(seeing.map(|other| (node.party, other)));
        }
    }

    /// Ends every fault but the Byzantine parties'.
    pub(crate) fn end_faults(&mut self) {
        self.links.weather = Weather::default();
        self.links.cuts.clear();
        self.links.nets.iter_mut().for_each(|net| net.picks = None);
        for process in &mut self.processes {
            process.tripwire = None;
            process.disk.set_full(false);
            process.disk.set_sync_fails(false);
        }
        self.thaw(Target::Everyone);
        self.restart(Target::Everyone, Duration::ZERO);
    }
}
