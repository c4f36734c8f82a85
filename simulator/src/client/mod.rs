//! Clients: their connections, the submitter, the crowd, the holders of sessions and the readers.

mod crowd;
mod holders;
mod reader;
mod receipts;
mod submitter;

use std::collections::VecDeque;
use std::time::Duration;

use arma_roles::node::{ClientId, Input, Peer, may_send};
use arma_wire::{Message, NodeId, Time};

pub(crate) use crowd::Crowd;
pub use crowd::Served;
pub(crate) use holders::Holders;
pub use holders::{Holder, Trick};
pub(crate) use reader::Reader;
pub(crate) use submitter::{Frame, Submitter};

use crate::check::Verdict;
use crate::trace::Brief;
use crate::world::{Event, Local, ProcessId, World};

/// How long a client waits before it tries again.
const RETRY: Duration = Duration::from_millis(25);

pub(crate) type ConnectionId = usize;

#[derive(Debug)]
pub(crate) enum Owner {
    Submitter,
    Reader(usize),
    Crowd,
    Holders,
    /// A test or a check, which looks at the answers later.
    Probe(Vec<Message>),
}

/// Messages arrive in order and without gaps, until the connection ends.
#[derive(Debug)]
pub(crate) struct Connection {
    pub(crate) owner: Owner,
    process: ProcessId,
    open: bool,
    /// When the last message in each direction arrives.
    at_node: Time,
    at_client: Time,
    throttled: bool,
    /// What has arrived, and the node has not read.
    unread: VecDeque<Input>,
}

impl World {
    /// A connection to a node that is down ends at once.
    pub(crate) fn dial(&mut self, node: NodeId, owner: Owner) -> ConnectionId {
        let twin = self.directory.get(&(node, true)).copied().filter(|_| self.dice.chance(0.5));
        let (id, process) = (self.connections.len(), twin.unwrap_or(self.process_of(node)));
        self.connections.push(Connection {
            owner,
            process,
            open: true,
            at_node: self.now,
            at_client: self.now,
            throttled: false,
            unread: VecDeque::new(),
        });
        if self.processes[process].is_listening() {
            self.toward_node(id, Input::ClientJoined(ClientId(id as u64), None));
        } else {
            self.connections[id].open = false;
            self.toward_client(id, None);
        }
        id
    }

    pub(crate) fn request(&mut self, id: ConnectionId, message: Message) {
        let (client, process) = (Peer::Client(ClientId(id as u64)), self.connections[id].process);
        if !may_send(client, self.processes[process].node, &message) {
            self.hang_up(id);
        } else if self.connections[id].open {
            self.toward_node(id, Input::Message(client, message));
        }
    }

    /// Ends a connection. Each end still gets what is on its way.
    pub(crate) fn hang_up(&mut self, id: ConnectionId) {
        if std::mem::take(&mut self.connections[id].open) {
            self.toward_node(id, Input::ClientLeft(ClientId(id as u64)));
            self.toward_client(id, None);
        }
    }

    pub(crate) fn hang_up_on(&mut self, process: ProcessId) {
        for id in 0..self.connections.len() {
            if self.connections[id].process == process {
                self.hang_up(id);
            }
        }
    }

    pub(crate) fn reply(&mut self, client: ClientId, message: Message) {
        if self.connections.get(client.0 as usize).is_some_and(|connection| connection.open) {
            self.toward_client(client.0 as usize, Some(message));
        }
    }

    pub(crate) fn await_drain(&mut self, client: ClientId) {
        if self.connections[client.0 as usize].open {
            let Connection { at_client, process, .. } = self.connections[client.0 as usize];
            self.add_local(at_client.max(self.now), process, Local::Input(Input::Drained(client)));
        }
    }

    pub(crate) fn throttle(&mut self, client: ClientId, throttled: bool) {
        let id = client.0 as usize;
        self.connections[id].throttled = throttled;
        if !throttled {
            self.add_local(self.now, self.connections[id].process, Local::Unthrottled(id));
        }
    }

    /// Gives the node what it is willing to read, after adding `arrived`.
    pub(crate) fn read_client(&mut self, id: ConnectionId, arrived: Option<Input>) -> Verdict {
        self.connections[id].unread.extend(arrived);
        while !self.connections[id].throttled
            && let Some(input) = self.connections[id].unread.pop_front()
        {
            self.give(self.connections[id].process, input)?;
        }
        Ok(())
    }

    pub(crate) fn client_hears(&mut self, id: ConnectionId, message: Option<Message>) -> Verdict {
        let node = self.processes[self.connections[id].process].node;
        if let Some(message) = &message {
            self.trace.line(self.now, format_args!("client {id} <- {node}: {}", Brief(message)));
        }
        match &mut self.connections[id].owner {
            Owner::Submitter => self.submitter_hears(node.party, message),
            &mut Owner::Reader(reader) => self.reader_hears(reader, message),
            Owner::Crowd => self.crowd_hears(id, node.party, message),
            Owner::Holders => self.holders_hear(id, node.party, message),
            Owner::Probe(answers) => {
                answers.extend(message);
                Ok(())
            }
        }
    }

    /// What a probe has been told.
    pub(crate) fn answers(&self, id: ConnectionId) -> &[Message] {
        match &self.connections[id].owner {
            Owner::Probe(answers) => answers,
            Owner::Submitter | Owner::Reader(_) | Owner::Crowd | Owner::Holders => &[],
        }
    }

    fn toward_node(&mut self, id: ConnectionId, input: Input) {
        let at = (self.now + self.client_latency()).max(self.connections[id].at_node);
        self.connections[id].at_node = at;
        self.add_local(at, self.connections[id].process, Local::FromClient(id, input));
    }

    fn toward_client(&mut self, id: ConnectionId, message: Option<Message>) {
        let at = (self.now + self.client_latency()).max(self.connections[id].at_client);
        self.connections[id].at_client = at;
        self.agenda.add(at, Event::ToClient(id, message));
    }

    fn client_latency(&mut self) -> Duration {
        let weather = self.links.weather;
        let late = self.dice.chance(weather.lateness);
        self.latency() + if late { self.dice.skewed(weather.delay) } else { Duration::ZERO }
    }
}
