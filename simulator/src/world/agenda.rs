//! Virtual time: what happens next.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use arma_roles::node::{Input, LogId};
use arma_wire::{Message, NodeId, PartyId, Time};

use super::ProcessId;
use crate::client::ConnectionId;

#[derive(Debug)]
pub(crate) enum Event {
    /// From another node, for whichever life of the process is running then.
    Message(ProcessId, NodeId, Message),
    /// For one life of the process.
    Local(ProcessId, u32, Local),
    /// A supervisor starts a process that stopped itself.
    Restart(ProcessId),
    /// `None` is the end of the connection.
    ToClient(ConnectionId, Option<Message>),
    /// A busy node can take the events that have waited.
    CpuFree(ProcessId),
    /// A Byzantine node sends what it has held back.
    Release(ProcessId, NodeId, Message),
    RestEnds(ProcessId, PartyId),
    Resend,
    CrowdTick,
    HoldersTick,
    Reconnect(usize),
    ByzantineTick,
}

#[derive(Debug)]
pub(crate) enum Local {
    Input(Input),
    FromClient(ConnectionId, Input),
    /// The node reads a throttled connection again.
    Unthrottled(ConnectionId),
    Wake,
    /// The wall clock has jumped.
    ReadClock,
    Disk(LogId),
}

#[derive(Debug, Default)]
pub(crate) struct Agenda {
    entries: BinaryHeap<Reverse<Entry>>,
    added: i64,
}

/// Events of one moment happen in the order in which they were added.
#[derive(Debug)]
struct Entry {
    turn: (Time, i64),
    event: Box<Event>,
}

impl Agenda {
    pub(crate) fn add(&mut self, at: Time, event: Event) {
        self.added += 1;
        self.entries.push(Reverse(Entry { turn: (at, self.added), event: Box::new(event) }));
    }

    /// Adds events that come before all others of their moment.
    pub(crate) fn add_first(&mut self, at: Time, events: Vec<Event>) {
        for event in events.into_iter().rev() {
            self.added += 1;
            self.entries.push(Reverse(Entry { turn: (at, -self.added), event: Box::new(event) }));
        }
    }

    pub(crate) fn cancel_restarts(&mut self, of: ProcessId) {
        self.entries.retain(|entry| !matches!(*entry.0.event, Event::Restart(id) if id == of));
    }

    pub(crate) fn next_until(&mut self, end: Time) -> Option<(Time, Event)> {
        self.entries.peek().filter(|next| next.0.turn.0 <= end)?;
        self.entries.pop().map(|Reverse(entry)| (entry.turn.0, *entry.event))
    }
}

impl Ord for Entry {
    fn cmp(&self, other: &Self) -> Ordering {
        self.turn.cmp(&other.turn)
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.turn == other.turn
    }
}

impl Eq for Entry {}
