//! Where clients' frames wait for the router, and whose turn it is.
//!
//! Turns go by start-time fair queueing: the sender that has been served the least work goes
//! next, and one that was idle starts level with the others. All connections with one key are one
//! sender, so opening more of them gains nothing. A sender whose next frame is for a full shard waits,
//! and holds up no other.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::NonZeroU32;
use std::time::Duration;

use arma_wire::ShardId;
use arma_wire::{PublicKey, Time};

use super::frame::Frame;
use crate::Settings;
use crate::node::{Action, ClientId, Outbox, Peer};

/// Above this much waiting in all, any connection with a frame unanswered is paused.
const CROWDED_BYTES: usize = 128 << 20;
/// Above this much, a frame from a sender that has others waiting is turned away.
const FULL_BYTES: usize = 256 << 20;
/// Tiny frames are not free.
const FRAME_WORK: u64 = 256;
/// The rate limit is a token bucket that holds this much time's worth. A frame may overdraw it, and
/// the next then waits until the debt is paid.
const BURST: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum SenderId {
    Key(PublicKey),
    Plain(ClientId),
}

#[derive(Debug, Default)]
struct Sender {
    frames: VecDeque<Frame>,
    served: u64,
    /// The rate limit, or a false signature, holds its next frame back until then.
    rests_until: Time,
}

#[derive(Debug)]
struct Connection {
    sender: SenderId,
    unanswered_bytes: usize,
    is_paused: bool,
}

#[derive(Debug)]
pub(super) struct FairQueue {
    window_bytes: usize,
    rate: Option<NonZeroU32>,
    connections: BTreeMap<ClientId, Connection>,
    senders: BTreeMap<SenderId, Sender>,
    /// Senders with frames: by their next frame's shard and the work served, or by the end of their rest.
    ready: BTreeMap<ShardId, BTreeSet<(u64, SenderId)>>,
    resting: BTreeSet<(Time, SenderId)>,
    /// The work served to the sender that went last.
    level: u64,
    pub(super) waiting_bytes: usize,
}

impl FairQueue {
    pub(super) fn new(settings: &Settings) -> Self {
        let (connections, senders, ready, resting) = Default::default();
        let (window_bytes, rate) = (settings.client_window.bytes(), settings.client_rate);
        Self {
            window_bytes,
            rate,
            connections,
            senders,
            ready,
            resting,
            level: 0,
            waiting_bytes: 0,
        }
    }

    pub(super) fn join(&mut self, client: ClientId, key: Option<PublicKey>) {
        let sender = key.map_or(SenderId::Plain(client), SenderId::Key);
        self.connections
            .insert(client, Connection { sender, unanswered_bytes: 0, is_paused: false });
    }

    /// Drops the connection's waiting frames, which were never accepted. A key's sender stays,
    /// so that reconnecting does not lift its rate limit.
    pub(super) fn leave(&mut self, client: ClientId) {
        let Some(Connection { sender: id, .. }) = self.connections.remove(&client) else { return };
        self.unlist(id);
        let Some(sender) = self.senders.get_mut(&id) else { return };
        sender.frames.retain(|frame| {
            let stays = frame.from != Peer::Client(client);
            self.waiting_bytes -= if stays { 0 } else { frame.weight() };
            stays
        });
        if !sender.frames.is_empty() {
            self.resting.insert((sender.rests_until, id));
        }
        if id == SenderId::Plain(client) {
            self.senders.remove(&id);
        }
    }

    /// Holds back all frames of the connection's key.
    pub(super) fn rest(&mut self, client: ClientId, until: Time) {
        let Some(id) = self.connections.get(&client).map(|it| it.sender) else { return };
        self.unlist(id);
        let sender = self.senders.entry(id).or_default();
        sender.rests_until = sender.rests_until.max(until);
        self.resting.extend((!sender.frames.is_empty()).then_some((sender.rests_until, id)));
    }

    fn unlist(&mut self, id: SenderId) {
        let Some(sender) = self.senders.get(&id) else { return };
        self.resting.remove(&(sender.rests_until, id));
        self.ready.retain(|_, ready| {
            ready.remove(&(sender.served, id));
            !ready.is_empty()
        });
    }

    /// Says whether there was room.
    pub(super) fn admit(&mut self, client: ClientId, frame: Frame, out: &mut Outbox) -> bool {
        let Some(connection) = self.connections.get_mut(&client) else { return false };
        let sender = self.senders.entry(connection.sender).or_default();
        if sender.frames.is_empty() {
            self.resting.insert((sender.rests_until, connection.sender));
        } else if self.waiting_bytes >= FULL_BYTES {
            return false;
        }
        connection.unanswered_bytes += frame.weight();
        self.waiting_bytes += frame.weight();
        sender.frames.push_back(frame);
        self.regulate(client, out);
        true
    }

    /// When [`Self::pop`] next gives a frame.
    pub(super) fn ready_at(&self, has_room: impl Fn(ShardId) -> bool) -> Time {
        match self.ready.keys().find(|shard| has_room(**shard)) {
            Some(_) => Time::START,
            None => self.resting.first().map_or(Time::NEVER, |(end, _)| *end),
        }
    }

    pub(super) fn pop(&mut self, now: Time, has_room: impl Fn(ShardId) -> bool) -> Option<Frame> {
        while let Some((_, id)) = self.resting.first().copied().filter(|(end, _)| *end <= now) {
            self.resting.pop_first();
            let sender = self.senders.get_mut(&id)?;
            sender.served = sender.served.max(self.level);
            self.ready.entry(sender.frames.front()?.shard).or_default().insert((sender.served, id));
        }
        let open = self.ready.iter_mut().filter(|(shard, _)| has_room(**shard));
        let (shard, ready) = open.min_by_key(|(_, ready)| ready.first().copied())?;
        let (shard, (level, id)) = (*shard, ready.pop_first()?);
        if ready.is_empty() {
            self.ready.remove(&shard);
        }
        let sender = self.senders.get_mut(&id)?;
        let frame = sender.frames.pop_front()?;
        self.level = self.level.max(level);
        self.waiting_bytes -= frame.weight();
        sender.served += frame.work + FRAME_WORK;
        if let Some(rate) = self.rate {
            let rest = Duration::from_secs(frame.payloads as u64) / rate.get();
            sender.rests_until = sender.rests_until.max(now.minus(BURST)) + rest;
        }
        if !sender.frames.is_empty() {
            self.resting.insert((sender.rests_until, id));
        }
        Some(frame)
    }

    /// A frame of this weight has been answered.
    pub(super) fn settle(&mut self, client: ClientId, weight: usize, out: &mut Outbox) {
        if let Some(connection) = self.connections.get_mut(&client) {
            connection.unanswered_bytes -= weight;
            self.regulate(client, out);
        }
    }

    fn regulate(&mut self, client: ClientId, out: &mut Outbox) {
        let Some(connection) = self.connections.get_mut(&client) else { return };
        let allowed_bytes = if self.waiting_bytes < CROWDED_BYTES { self.window_bytes } else { 0 };
        let pause = connection.unanswered_bytes > allowed_bytes;
        if pause != std::mem::replace(&mut connection.is_paused, pause) {
            out.push(Action::Throttle(client, pause));
        }
    }
}
