//! Nodes that take time to work. Without [`Costs`], work takes none.
//!
//! Each node has a CPU of its own. While that is busy its events wait, and it then takes all of them
//! in one burst, as the engine's driver does.

use std::time::Duration;

use arma_wire::{Message, Time};

use super::{Event, ProcessId, World};
use crate::check::Verdict;
use crate::scheme;

/// What a node's work costs it.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    /// For each client's signature that it checks.
    pub signature: Duration,
    /// For each signature of a node that it makes or checks.
    pub node_signature: Duration,
    /// For each message between parties, at both ends.
    pub message: Duration,
    /// For each KiB of transactions in one.
    pub kib: Duration,
}

#[derive(Default)]
pub(crate) struct Cpu {
    busy_until: Time,
    waiting: Vec<Event>,
    /// The node is being given inputs, and is polled after the last.
    pub(super) is_in_burst: bool,
}

impl World {
    pub(super) fn spend(&mut self, id: ProcessId, cost: impl FnOnce(Costs) -> Duration) {
        let party = self.processes[id].node.party;
        // A Byzantine party has all the cores that it wants.
        if let Some(costs) = self.costs.filter(|_| !self.behaviours.contains_key(&party)) {
            let cpu = &mut self.processes[id].cpu;
            cpu.busy_until = cpu.busy_until.max(self.now) + cost(costs);
        }
    }

    pub(super) fn spend_on_link(&mut self, id: ProcessId, message: &Message) {
        self.spend(id, |costs| costs.message + costs.kib * bulk_bytes(message) as u32 / 1024);
    }

    /// For the signatures since [`scheme::take_counts`] was last called.
    pub(super) fn spend_on_signatures(&mut self, id: ProcessId) {
        let (of_clients, of_nodes) = scheme::take_counts();
        self.spend(id, |costs| costs.signature * of_clients + costs.node_signature * of_nodes);
    }

    /// Gives the event back if the node is free for it.
    pub(super) fn wait_for_cpu(&mut self, id: ProcessId, event: Event) -> Option<Event> {
        let cpu = &mut self.processes[id].cpu;
        if cpu.is_in_burst || (cpu.waiting.is_empty() && cpu.busy_until <= self.now) {
            return Some(event);
        }
        if cpu.waiting.is_empty() {
            self.agenda.add(cpu.busy_until, Event::CpuFree(id));
        }
        cpu.waiting.push(event);
        None
    }

    pub(super) fn take_burst(&mut self, id: ProcessId) -> Verdict {
        self.processes[id].cpu.is_in_burst = true;
        let waiting = std::mem::take(&mut self.processes[id].cpu.waiting);
        waiting.into_iter().try_for_each(|event| self.happen(event))?;
        self.processes[id].cpu.is_in_burst = false;
        if self.processes[id].frozen.is_some() {
            return self.happen(Event::Local(id, self.processes[id].life, super::Local::Wake));
        }
        self.poll(id)
    }
}

/// Those of the transactions in it.
pub(super) fn bulk_bytes(message: &Message) -> usize {
    match message {
        Message::Submit(_, list) | Message::Outline(_, list) => list.size_bytes(),
        Message::Batch(batch) => batch.transactions().size_bytes(),
        _ => 0,
    }
}
