//! What a node asks its driver to do.

use std::sync::Arc;
use std::time::Duration;

use arma_wire::health::Offence;
use arma_wire::log::{Entry, Span};
use arma_wire::message::Goodbye;
use arma_wire::{Evidence, Message, Network, NodeId, PartyId};
use bytes::Bytes;

use super::cost::{self, Finding};
use super::{ClientId, Halt, LogId, Peer, Ticket};
use super::{Delay, Stage};

#[derive(Debug)]
pub enum Action {
    /// Never blocks. A message to a node is dropped if its link is down or full. A client gets
    /// its messages in order and without gaps, or loses its connection.
    Send(Peer, Message),
    /// Writes to one log happen in order. Those that wait together share one sync.
    Write(LogId, Ticket, Write),
    /// Sees at least all that was reported synced.
    Read(LogId, Ticket, Span),
    /// Stop reading from this client, or go on.
    Throttle(ClientId, bool),
    /// Read nothing from this party's nodes for so long.
    Rest(PartyId, Duration),
    /// For the operator.
    Blame(PartyId, Offence),
    /// Store this, unless there is some against that party already.
    Keep(Box<Evidence>),
    /// Report when all that was sent to this client has left the process.
    AwaitDrain(ClientId),
    /// Tell the client why, and close its connection.
    Dismiss(ClientId, Goodbye),
    /// Make this config's steps durable before any later action. Then, unless the node has it or a
    /// later one, put it in force on the links and give the node [`super::Input::Adopted`].
    Adopt(Arc<Network>),
    /// The node has been removed, and its work is done. End it cleanly, and log this.
    Retire(String),
    Halt(Halt),
    /// For the monitor.
    Measure(Delay),
}

#[derive(Debug)]
pub enum Write {
    Append(Entry),
    /// Stores records at consecutive keys from `first`, in place of damaged or missing ones.
    /// Unlike an append, it withdraws nothing.
    Mend {
        first: u64,
        records: Vec<Bytes>,
    },
    /// Records below this key may go.
    Prune {
        below: u64,
    },
}

/// A driver keeps one for the life of a node.
#[derive(Debug, Default)]
pub struct Outbox {
    actions: Vec<Action>,
    last_ticket: Ticket,
    pub(crate) findings: Vec<Finding>,
}

impl Outbox {
    pub fn drain(&mut self) -> impl Iterator<Item = Action> {
        self.actions.drain(..)
    }

    pub(crate) fn push(&mut self, action: Action) {
        self.actions.push(action);
    }

    pub(crate) fn send(&mut self, to: NodeId, message: Message) {
        self.push(Action::Send(Peer::Node(to), message));
    }

    pub(crate) fn send_all(&mut self, to: impl IntoIterator<Item = NodeId>, message: &Message) {
        for node in to {
            self.send(node, message.clone());
        }
    }

    pub(crate) fn reply(&mut self, to: ClientId, message: Message) {
        self.push(Action::Send(Peer::Client(to), message));
    }

    pub(crate) fn measure(&mut self, stage: Stage, took: Duration, count: u64) {
        if count > 0 {
            self.push(Action::Measure(Delay { stage, took, count }));
        }
    }

    pub(crate) fn charge(&mut self, party: PartyId, cost: Duration) {
        self.findings.push(Finding::Charge(party, cost));
    }

    pub(crate) fn earn(&mut self, cost: Duration) {
        self.findings.push(Finding::Earn(cost));
    }

    pub(crate) fn blame(&mut self, party: PartyId, offence: Offence) {
        self.findings.push(Finding::Blame(party, offence));
    }

    pub(crate) fn write(&mut self, log: LogId, write: Write) -> Ticket {
        let ticket = self.ticket();
        self.push(Action::Write(log, ticket, write));
        ticket
    }

    pub(crate) fn append(&mut self, log: LogId, key: u64, bytes: Bytes) -> Ticket {
        // A primary may send a batch three times, and a party that is behind fetches faster than the log grows.
        self.earn(4 * (cost::MESSAGE + cost::of_bytes(bytes.len())));
        self.write(log, Write::Append(Entry::Record { key, bytes }))
    }

    pub(crate) fn note(&mut self, log: LogId, note: Vec<u8>) -> Ticket {
        self.write(log, Write::Append(Entry::Note(note.into())))
    }

    pub(crate) fn read(&mut self, log: LogId, span: Span) -> Ticket {
        let ticket = self.ticket();
        self.push(Action::Read(log, ticket, span));
        ticket
    }

    /// A number that this node has not used since it started.
    pub(crate) fn ticket(&mut self) -> Ticket {
        self.last_ticket.0 += 1;
        self.last_ticket
    }
}
