//! A whole cluster of real nodes on one thread, which leaves a [`Tape`] of each.
//!
//! Messages arrive and writes are durable at once. The clock moves only when no node has work.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use arma_engine::node::{Action, ClientId, Node, Outbox, Peer};
use arma_wire::message::{Outcome, Read, Submit};
use arma_wire::{BlockNumber, Message, Network, NodeId, PartyId, Role, Time, Transactions};

use super::tape::{Cue, Tape};
use crate::Error;
use crate::specimen::Specimen;

/// A secondary in the first term of shards 0 and 1, and the party that the client reads from.
pub(super) const SECONDARY: PartyId = PartyId(3);
const CLIENT: ClientId = ClientId(1);
/// A frame this often fills batches to their size before their delay is up.
const FRAME_GAP: Duration = Duration::from_micros(500);
/// On the rehearsal's clock: for the nodes to find each other, and for any progress.
const START_UP: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(30);

struct Player {
    node: Box<dyn Node>,
    outbox: Outbox,
    inbox: Vec<Cue>,
    due: Time,
    tape: Tape,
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

pub(super) struct Rehearsal {
    network: Arc<Network>,
    players: BTreeMap<NodeId, Player>,
    links: BTreeSet<(NodeId, NodeId)>,
    now: Time,
    newest: BlockNumber,
    frames: u64,
    /// Since the timed part began.
    pub(super) tally: Tally,
}

impl Rehearsal {
    pub(super) fn start(specimen: &Specimen) -> Result<Self, Error> {
        let mut players = BTreeMap::new();
        for (id, _) in specimen.network.config().nodes() {
            let (tape, outbox) = (Tape::new(specimen.signer(id)), Outbox::default());
            let is_read = id == SECONDARY.assembler(0);
            let has_client = is_read || matches!(id.role, Role::Router(_));
            let read = Read { from: BlockNumber(1), follow: true, headers_only: false };
            let mut inbox = Vec::from_iter(has_client.then_some(Cue::ClientJoined(CLIENT)));
            inbox.extend(is_read.then(|| Cue::Message(Peer::Client(CLIENT), Message::Read(read))));
            let node = tape.start_node()?;
            players.insert(id, Player { node, outbox, inbox, due: Time::START, tape });
        }
        let (links, now, newest, frames, tally) = Default::default();
        let network = specimen.network.clone();
        let mut rehearsal = Self { network, players, links, now, newest, frames, tally };
        rehearsal.run_for(START_UP).map(|()| rehearsal)
    }

    /// What came before is not timed, and not counted.
    pub(super) fn begin_timing(&mut self) {
        self.tally = Tally::default();
        for Player { tape, .. } in self.players.values_mut() {
            tape.timed_from = tape.cues.len();
        }
    }

    pub(super) fn into_tapes(self) -> BTreeMap<NodeId, Tape> {
        self.players.into_iter().map(|(id, player)| (id, player.tape)).collect()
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
                self.cue(party.router(shard.0), Cue::Message(Peer::Client(CLIENT), message));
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
        self.players.iter().map(|(id, player)| (player.due, *id)).min()
    }

    fn cue(&mut self, to: NodeId, cue: Cue) {
        if let Some(player) = self.players.get_mut(&to) {
            player.inbox.push(cue);
            player.due = player.due.min(self.now);
        }
    }

    fn take_turn(&mut self, id: NodeId) -> Result<(), Error> {
        let (now, player) = (self.now, self.players.get_mut(&id).expect("it has a turn"));
        for cue in player.inbox.drain(..).chain([Cue::Poll]) {
            player.tape.cues.push((now, cue.clone()));
            if let Some(due) = cue.give(player.node.as_mut(), now, &mut player.outbox) {
                // A node with more to do goes after those that are waiting.
                player.due = due.max(now + Duration::from_nanos(1));
            }
        }
        let actions = Vec::from_iter(player.outbox.drain());
        player.tape.actions += actions.len();
        let mut written = BTreeMap::new();
        for action in actions {
            match action {
                Action::Send(Peer::Node(to), message) => self.carry(id, to, message),
                Action::Send(Peer::Client(_), message) => self.hear(id, message)?,
                Action::Write(log, ticket, _) => drop(written.insert(log, ticket)),
                Action::Read(_, ticket, _) => self.cue(id, Cue::Read(ticket)),
                Action::AwaitDrain(client) => self.cue(id, Cue::Drained(client)),
                Action::Throttle(..) => {}
                Action::Dismiss(_, goodbye) => return Err(failure(id, goodbye.reason)),
                Action::Adopt(_) | Action::Retire(_) => return Err(failure(id, "a new config")),
                Action::Halt(halt) => return Err(failure(id, halt)),
            }
        }
        written.into_iter().for_each(|(log, ticket)| self.cue(id, Cue::Synced(log, ticket)));
        Ok(())
    }

    fn carry(&mut self, from: NodeId, to: NodeId, message: Message) {
        if self.links.insert((from, to)) {
            self.cue(from, Cue::LinkUp(to));
        }
        let is_consensus = from.role == Role::Consenter || to.role == Role::Consenter;
        if is_consensus && !matches!(message, Message::Progress(_)) {
            self.tally.consensus_bytes += message.to_frame().size_bytes() as u64;
        }
        self.cue(to, Cue::Message(Peer::Node(from), message));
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
