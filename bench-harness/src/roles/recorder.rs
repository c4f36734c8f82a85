//! A whole cluster of real nodes on one thread, which leaves a [`Recording`] of each.
//!
//! Messages arrive and writes are durable at once. The clock moves only when no node has work.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use arma_roles::node::{Action, ClientId, Node, Outbox, Peer};
use arma_wire::message::{Outcome, Read, Submit};
use arma_wire::{BlockNumber, Message, Network, NodeId, PartyId, Role, Time, Transactions};

use super::recording::{Call, Recording};
use crate::Error;
use crate::sample_network::SampleNetwork;

/// A secondary in the first term of shards 0 and 1, and the party that the client reads from.
pub(super) const SECONDARY: PartyId = PartyId(3);
const CLIENT: ClientId = ClientId(1);
/// A frame this often fills batches to their size before their delay is up.
const FRAME_GAP: Duration = Duration::from_micros(500);
/// On the recorder's clock: for the nodes to find each other, and for any progress.
const START_UP: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(30);

struct RecordedNode {
    node: Box<dyn Node>,
    outbox: Outbox,
    inbox: Vec<Call>,
    due: Time,
    recording: Recording,
}

/// Totals as the reader sees them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub(super) transactions: u64,
    pub(super) batches: u64,
    pub(super) batch_bytes: u64,
    pub(super) decisions: u64,
    /// Of all frames to and from consenters, but for heartbeats, which go by the clock.
    pub(super) consensus_bytes: u64,
}

pub(super) struct Recorder {
    network: Arc<Network>,
    nodes: BTreeMap<NodeId, RecordedNode>,
    links: BTreeSet<(NodeId, NodeId)>,
    now: Time,
    newest: BlockNumber,
    frames: u64,
    /// Since the timed part began.
    pub(super) tally: Tally,
}

impl Recorder {
    pub(super) fn start(sample: &SampleNetwork) -> Result<Self, Error> {
        let mut nodes = BTreeMap::new();
        for (id, _) in sample.network.config().nodes() {
            let (recording, outbox) = (Recording::new(sample.signer(id)), Outbox::default());
            let is_read = id == SECONDARY.assembler(0);
            let has_client = is_read || matches!(id.role, Role::Router(_));
            let read = Read { from: BlockNumber(1), follow: true, headers_only: false };
            let mut inbox = Vec::from_iter(has_client.then_some(Call::ClientJoined(CLIENT)));
            inbox.extend(is_read.then(|| Call::Message(Peer::Client(CLIENT), Message::Read(read))));
            let node = recording.start_node()?;
            nodes.insert(id, RecordedNode { node, outbox, inbox, due: Time::START, recording });
        }
        let (links, now, newest, frames, tally) = Default::default();
        let network = sample.network.clone();
        let mut recorder = Self { network, nodes, links, now, newest, frames, tally };
        recorder.run_for(START_UP).map(|()| recorder)
    }

    /// What came before is not timed, and not counted.
    pub(super) fn begin_timing(&mut self) {
        self.tally = Tally::default();
        for RecordedNode { recording, .. } in self.nodes.values_mut() {
            recording.timed_from = recording.calls.len();
        }
    }

    pub(super) fn into_recordings(self) -> BTreeMap<NodeId, Recording> {
        self.nodes.into_iter().map(|(id, recorded)| (id, recorded.recording)).collect()
    }

    /// Sends each frame to its shard's router at every party, and runs until all are read back.
    pub(super) fn order(&mut self, frames: &[Transactions]) -> Result<(), Error> {
        // A frame that waited while a whole window was ordered would be turned away.
        let room = u64::from(self.network.config().protocol.window / 2);
        let mut sent = self.tally.transactions;
        for frame in frames {
            self.run_until_read(sent.min((sent + frame.len() as u64).saturating_sub(room)))?;
            self.frames += 1;
            let submit = Submit { frame: self.frames, since: self.newest };
            let shard = self.network.shard_of(frame.get(0));
            for party in self.network.clone().parties() {
                let message = Message::Submit(submit, frame.clone());
                self.call(party.router(shard.0), Call::Message(Peer::Client(CLIENT), message));
            }
            sent += frame.len() as u64;
            self.run_for(FRAME_GAP)?;
        }
        self.run_until_read(sent)
    }

    fn run_until_read(&mut self, count: u64) -> Result<(), Error> {
        let deadline = self.now + PATIENCE;
        while self.tally.transactions < count {
            if self.now > deadline {
                return Err(Error::Cluster("the nodes in memory stopped ordering".into()));
            }
            self.run_for(FRAME_GAP)?;
        }
        Ok(())
    }

    fn run_for(&mut self, span: Duration) -> Result<(), Error> {
        let end = self.now + span;
        while let Some((due, id)) = self.next_turn().filter(|(due, _)| *due <= end) {
            self.now = self.now.max(due);
            self.take_turn(id)?;
        }
        self.now = end;
        Ok(())
    }

    fn next_turn(&self) -> Option<(Time, NodeId)> {
        self.nodes.iter().map(|(id, recorded)| (recorded.due, *id)).min()
    }

    fn call(&mut self, to: NodeId, call: Call) {
        if let Some(recorded) = self.nodes.get_mut(&to) {
            recorded.inbox.push(call);
            recorded.due = recorded.due.min(self.now);
        }
    }

    fn take_turn(&mut self, id: NodeId) -> Result<(), Error> {
        let (now, recorded) = (self.now, self.nodes.get_mut(&id).expect("it has a turn"));
        for call in recorded.inbox.drain(..).chain([Call::Poll]) {
            recorded.recording.calls.push((now, call.clone()));
            if let Some(due) = call.give(recorded.node.as_mut(), now, &mut recorded.outbox) {
                // A node with more to do goes after those that are waiting.
                recorded.due = due.max(now + Duration::from_nanos(1));
            }
        }
        let actions = Vec::from_iter(recorded.outbox.drain());
        recorded.recording.actions += actions.len();
        let mut written = BTreeMap::new();
        for action in actions {
            match action {
                Action::Send(Peer::Node(to), message) => self.carry(id, to, message),
                Action::Send(Peer::Client(_), message) => self.hear(id, message)?,
                Action::Write(log, ticket, _) => drop(written.insert(log, ticket)),
                Action::Read(_, ticket, _) => self.call(id, Call::Read(ticket)),
                Action::AwaitDrain(client) => self.call(id, Call::Drained(client)),
                Action::Throttle(..) | Action::Measure(_) | Action::Rest(..) => {}
                Action::Blame(..) | Action::Keep(_) => return Err(failure(id, "an offence")),
                Action::Dismiss(_, goodbye) => return Err(failure(id, goodbye.reason)),
                Action::Adopt(_) | Action::Retire(_) => return Err(failure(id, "a new config")),
                Action::Halt(halt) => return Err(failure(id, halt)),
            }
        }
        written.into_iter().for_each(|(log, ticket)| self.call(id, Call::Synced(log, ticket)));
        Ok(())
    }

    fn carry(&mut self, from: NodeId, to: NodeId, message: Message) {
        if self.links.insert((from, to)) {
            self.call(from, Call::LinkUp(to));
        }
        let is_consensus = from.role == Role::Consenter || to.role == Role::Consenter;
        if is_consensus && !matches!(message, Message::Progress(_)) {
            self.tally.consensus_bytes += message.to_frame().size_bytes() as u64;
        }
        self.call(to, Call::Message(Peer::Node(from), message));
    }

    fn hear(&mut self, from: NodeId, message: Message) -> Result<(), Error> {
        match message {
            Message::Answer(answer)
                if answer.outcome != Outcome::Accepted || !answer.refused.is_empty() =>
            {
                return Err(failure(
                    from,
                    format!("it turned a frame away ({:?})", answer.outcome),
                ));
            }
            Message::Header(certified) if !certified.header.term_changes.is_empty() => {
                return Err(failure(from, "a primary was deposed"));
            }
            Message::Header(certified) => {
                self.newest = certified.header.number;
                self.tally.decisions += 1;
            }
            Message::Batch(batch) => {
                self.tally.batches += 1;
                self.tally.batch_bytes += batch.archive().len() as u64;
                self.tally.transactions += batch.transactions().len() as u64;
            }
            _ => {}
        }
        Ok(())
    }
}

fn failure(node: NodeId, why: impl std::fmt::Display) -> Error {
    Error::Cluster(format!("{node} failed in memory: {why}"))
}
