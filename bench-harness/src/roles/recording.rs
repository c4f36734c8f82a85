//! All that one node was given, to give it again to a fresh one that runs alone.
//!
//! A node has no clock and no randomness of its own, so it does the same again.

use std::hint::black_box;
use std::time::{Duration, Instant};

use arma_roles::Settings;
use arma_roles::node::{ClientId, Input, LogId, Node, Outbox, Past, Peer, Start, Ticket, logs_of};
use arma_wire::message::Version;
use arma_wire::{Message, NodeId, Signer, Time};

use crate::Error;

/// An [`Input`] that can be kept, or a call of [`Node::poll`].
#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "a box would add to what the replay measures")]
pub(super) enum Call {
    Message(Peer, Message),
    LinkUp(NodeId),
    ClientJoined(ClientId),
    Drained(ClientId),
    Synced(LogId, Ticket),
    /// The answer of a log that keeps nothing.
    Read(Ticket),
    Poll,
}

impl Call {
    /// After a poll, says when the next is due.
    pub(super) fn give(self, node: &mut dyn Node, now: Time, out: &mut Outbox) -> Option<Time> {
        let input = match self {
            Self::Message(from, message) => Input::Message(from, message),
            Self::LinkUp(to) => Input::LinkUp(to, Version::NEWEST),
            Self::ClientJoined(client) => Input::ClientJoined(client, None),
            Self::Drained(client) => Input::Drained(client),
            Self::Synced(log, ticket) => Input::Synced(log, ticket),
            Self::Read(ticket) => Input::Read(ticket, Default::default()),
            Self::Poll => return Some(node.poll(now, out)),
        };
        node.handle(now, input, out);
        None
    }
}

pub(super) struct Recording {
    signer: Signer,
    seed: [u8; 32],
    pub(super) calls: Vec<(Time, Call)>,
    /// The calls before this one only bring the node into its steady state.
    pub(super) timed_from: usize,
    /// How many actions the node answered all the calls with.
    pub(super) actions: usize,
}

impl Recording {
    pub(super) fn new(signer: Signer) -> Self {
        Self { signer, seed: rand::random(), calls: Vec::new(), timed_from: 0, actions: 0 }
    }

    pub(super) fn start_node(&self) -> Result<Box<dyn Node>, Error> {
        let (signer, seed, settings) = (self.signer.clone(), self.seed, Settings::default());
        let logs = logs_of(signer.node(), signer.network(), &settings);
        let logs = logs.into_iter().map(|log| (log, Default::default())).collect();
        arma_roles::start(Start {
            signer,
            settings,
            past: Past::None,
            logs,
            seed,
            now: Time::START,
        })
        .map_err(Error::cannot(format!("start {}", self.signer.node())))
    }

    /// A fresh node that has had the untimed calls, with the others loaded.
    pub(super) fn rewind(&self) -> Result<Replay<'_>, Error> {
        let (untimed, timed) = self.calls.split_at(self.timed_from);
        let (node, outbox) = (self.start_node()?, Outbox::default());
        let mut replay =
            Replay { recording: self, node, outbox, calls: untimed.to_vec(), actions: 0 };
        replay.give_calls();
        replay.calls = timed.to_vec();
        Ok(replay)
    }
}

pub(super) struct Replay<'a> {
    recording: &'a Recording,
    node: Box<dyn Node>,
    outbox: Outbox,
    calls: Vec<(Time, Call)>,
    actions: usize,
}

impl Replay<'_> {
    /// Fails if the node did anything else than it did in the cluster.
    pub(super) fn play(&mut self) -> Result<Duration, Error> {
        let started = Instant::now();
        self.give_calls();
        let (elapsed, expected) = (started.elapsed(), self.recording.actions);
        if self.actions != expected {
            let (node, actions) = (self.recording.signer.node(), self.actions);
            return Err(Error::Cluster(format!(
                "{node} took {actions} actions alone, and {expected} on the same input before"
            )));
        }
        Ok(elapsed)
    }

    fn give_calls(&mut self) {
        for (now, call) in self.calls.drain(..) {
            if call.give(self.node.as_mut(), now, &mut self.outbox).is_some() {
                self.actions += self.outbox.drain().map(black_box).count();
            }
        }
    }
}
