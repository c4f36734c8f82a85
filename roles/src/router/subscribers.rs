//! The clients that have subscribed: who gets receipts, and who must be told of the newest block.
//!
//! A frame names a block, and is too old once the window has left that block behind. Every answer
//! brings a newer one, so only quiet clients need telling. Thousands of them cannot be told of each
//! block, so all are told when the window has moved on by a good part, and otherwise a few in turn.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use arma_wire::message::{AskSessions, Newest, Recipient, Subscribe};
use arma_wire::{BlockNumber, Message, Time};

use crate::node::{ClientId, Outbox};

/// How often the subscribers are looked through.
const SWEEP: Duration = Duration::from_millis(100);
/// The most that one sweep tells, so that a crowd is told bit by bit.
const TOLD_PER_SWEEP: usize = 256;
/// How many a sweep tells that could still do without. A client knows a repeat of an ordered
/// transaction, and starts any search of the ledger, by the block that it was told.
const TOLD_EARLY_PER_SWEEP: usize = 8;

/// The questions about sessions that one connection may ask in a second. Lists are long, so those of all
/// connections count together.
const QUESTIONS: u32 = 8192;
const LISTS: u32 = 512;

struct Subscriber {
    /// Its questions since the time given.
    asked: (u32, Time),
    wants_receipts: bool,
    /// The newest block that it has been sent, and when.
    told: (BlockNumber, Time),
}

pub(super) struct Subscribers {
    life: u64,
    all: BTreeMap<ClientId, Subscriber>,
    /// Those that have not been told of any block yet.
    new: BTreeSet<ClientId>,
    stale_below: BlockNumber,
    sweep_at: Time,
    /// The lists asked for since the time given.
    listed: (u32, Time),
}

impl Subscribers {
    /// `life` must differ from that of the router's earlier runs.
    pub(super) fn new(life: u64) -> Self {
        let (all, new, stale_below, sweep_at, listed) = Default::default();
        Self { life, all, new, stale_below, sweep_at, listed }
    }

    pub(super) fn add(&mut self, now: Time, client: ClientId, subscribe: Subscribe) {
        let asked = self.all.get(&client).map_or((0, now), |known| known.asked);
        let subscriber =
            Subscriber { asked, wants_receipts: subscribe.receipts, told: (BlockNumber(0), now) };
        self.all.insert(client, subscriber);
        self.new.insert(client);
    }

    pub(super) fn remove(&mut self, client: ClientId) {
        self.all.remove(&client);
        self.new.remove(&client);
    }

    /// Where the client's receipts go, if it wants any.
    pub(super) fn recipient(&self, client: ClientId) -> Option<Recipient> {
        let recipient = Recipient { life: self.life, client: client.0 };
        self.all.get(&client)?.wants_receipts.then_some(recipient)
    }

    /// Where the answer goes, unless the client asks too much. It then has to ask again.
    pub(super) fn admit_question(
        &mut self,
        now: Time,
        client: ClientId,
        ask: &AskSessions,
    ) -> Option<Recipient> {
        let own = &mut self.all.get_mut(&client)?.asked;
        let is_list = ask.session == ask.session.floor();
        let (asked, most) = if is_list { (&mut self.listed, LISTS) } else { (own, QUESTIONS) };
        if now >= asked.1 + Duration::from_secs(1) {
            *asked = (0, now);
        }
        asked.0 = asked.0.saturating_add(1);
        (asked.0 <= most).then_some(Recipient { life: self.life, client: client.0 })
    }

    /// The connection that a receipt is for, if it is still open.
    pub(super) fn client_of(&self, recipient: Recipient) -> Option<ClientId> {
        let client = ClientId(recipient.client);
        (recipient.life == self.life && self.all.contains_key(&client)).then_some(client)
    }

    pub(super) fn note_told(&mut self, now: Time, client: ClientId, block: BlockNumber) {
        if let Some(subscriber) = self.all.get_mut(&client) {
            subscriber.told = (block, now);
        }
    }

    pub(super) fn note_stale_below(&mut self, block: BlockNumber) {
        self.stale_below = self.stale_below.max(block);
    }

    /// Tells those who need to know. Heartbeats bring a router to call it often enough.
    pub(super) fn tell(&mut self, now: Time, block: BlockNumber, out: &mut Outbox) {
        let mut due = std::mem::take(&mut self.new);
        if due.is_empty() && now >= self.sweep_at {
            self.sweep_at = now + SWEEP;
            let is_behind = |(known, at): (BlockNumber, Time)| {
                known < block && (known < self.stale_below || now >= at + SWEEP)
            };
            let behind = self.all.iter().filter(|(_, subscriber)| is_behind(subscriber.told));
            let mut behind = Vec::from_iter(behind.map(|(client, it)| (it.told, *client)));
            behind.sort_unstable();
            let stale = behind.partition_point(|((known, _), _)| *known < self.stale_below);
            let count = stale.clamp(TOLD_EARLY_PER_SWEEP, TOLD_PER_SWEEP);
            due.extend(behind.into_iter().take(count).map(|(_, client)| client));
        }
        for client in due {
            self.note_told(now, client, block);
            out.reply(client, Message::Newest(Newest { block }));
        }
    }
}
