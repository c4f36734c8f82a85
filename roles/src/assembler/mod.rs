//! The assembler: joins certified headers with their batches, keeps the ledger, and serves it.
//!
//! Headers come from the feed, and each shard's `collector` gets the batches that they order. A block
//! that is whole goes into the `ledger`, whose `extent` says where it starts. A `reader` serves one
//! client, from memory if it is close behind, and otherwise from the logs. Clients' `requests` wait
//! for a block that is nearly there. `trim` cuts a ledger down to a new limit, and `health` gathers what
//! the party says of its condition.
//!
//! # Invariants
//!
//! - A block is shown, and its header written, only when its batches are synced. So the header log
//!   alone says how far the ledger is whole. Showing need not wait for that log: a quorum's synced
//!   precommits fix the block already.
//! - Other nodes prune only by what the log has synced.
//! - With an archive, the ledger keeps the newest archived block and all after it.
//! - The party has verified the certificate of every header that it stores.
//! - A slow reader holds a bounded amount of memory, and delays no other.

mod collector;
mod extent;
mod health;
mod ledger;
mod reader;
mod requests;
mod trim;

use std::collections::BTreeSet;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use self::health::Reports;
use arma_wire::ShardId;
use arma_wire::health::Space;
use arma_wire::message::{Goodbye, Progress, Read, Retain, Status};
use arma_wire::{BlockNumber, CertifiedHeader, Message, Network, NodeId, PublicKey, Signer, Time};

use self::collector::Collector;
pub use self::extent::{first_block_in, note_starting_after};
use self::ledger::{Block, Ledger};
pub use self::reader::most_unread;
use self::reader::{Reader, Stored};
use self::requests::Requests;
use crate::follow::BEYOND_ALL;
use crate::follow::{Feed, HEARTBEAT, Holders, PENDING_HEADERS, SILENCE};
use crate::member::RoleLogic;
use crate::node::Stage;
use crate::node::Write;
use crate::node::{Action, ClientId, Halt, Input, LogId, Node, Outbox, Peer, Readings, Start};

/// The time that a reader has to come back for the block at which it was told that the ledger starts.
const ADVICE_HOLDS: Duration = Duration::from_secs(30);

pub(crate) struct Assembler {
    network: Arc<Network>,
    own: NodeId,
    shares_logs: bool,
    feed: Feed,
    /// Headers that wait for their batches, and since when.
    pending: VecDeque<(Arc<CertifiedHeader>, Time)>,
    collectors: Vec<Collector>,
    ledger: Ledger,
    readers: BTreeMap<ClientId, Reader>,
    requests: Requests,
    most_readers: usize,
    /// So that no one client can take all the places.
    most_readers_each: usize,
    keys: BTreeMap<ClientId, PublicKey>,
    /// The consenter is taken to be voting until then.
    voting_until: Time,
    reports: Reports,
    /// When a reader was last sent to the ledger's start.
    advised_at: Option<Time>,
    pruned_below: BlockNumber,
    space: Space,
    heartbeat_at: Time,
}

/// Lends what readers read from, while the readers themselves are borrowed.
macro_rules! stored {
    ($assembler:ident) => {
        &Stored {
            network: &$assembler.network,
            own: $assembler.own,
            ledger: &$assembler.ledger,
            collectors: &$assembler.collectors,
        }
    };
}

impl Assembler {
    pub(crate) fn start(mut start: Start) -> Result<Self, Halt> {
        let (network, own) = (start.signer.network().clone(), start.signer.node());
        let log = start.logs.remove(&LogId::Headers).unwrap_or_default();
        let ledger = Ledger::open(&network, own, &log, &start.settings)
            .map_err(|error| Halt(format!("the header log of {own} cannot be read: {error}")))?;
        let shares_logs = start.settings.shares_logs(&network, own);
        let collector = |shard| Collector::new(&network, own, shard, shares_logs, &ledger.newest);
        let last = ledger.lost_head.map_or(ledger.newest.number, |head| head.minus(1));
        Ok(Self {
            feed: Feed::new(network.clone(), own, last, start.now),
            pending: VecDeque::new(),
            collectors: network.shards().map(collector).collect(),
            readers: BTreeMap::new(),
            requests: Requests::default(),
            most_readers: start.settings.readers.get(),
            most_readers_each: start.settings.readers_per_client.get(),
            keys: BTreeMap::new(),
            voting_until: Time::START,
            reports: Reports::default(),
            advised_at: None,
            pruned_below: BlockNumber(1),
            space: Space::Enough,
            heartbeat_at: start.now,
            network,
            own,
            shares_logs,
            ledger,
        })
    }

    fn handle_node_message(&mut self, now: Time, from: NodeId, message: Message, out: &mut Outbox) {
        let first_block = self.ledger.extent.first_block();
        match message {
            Message::Header(certified) => drop(self.feed.handle_header(now, from, certified, out)),
            Message::Headers(answer) => {
                match self.readers.values_mut().find(|reader| reader.awaits(from, &answer)) {
                    Some(reader) => reader.handle_headers(now, from, answer, stored!(self), out),
                    None => self.feed.handle_headers(now, from, answer, out),
                }
            }
            Message::Progress(progress) => {
                self.feed.hear(now, from, progress.block);
                self.voting_until = if progress.is_voting() { now + SILENCE } else { now };
            }
            Message::Batch(batch) => {
                // Without the ledger's end, a write could withdraw batches that belong to it.
                let collector = self.collectors.get_mut(batch.place().shard.index());
                if let Some(collector) = collector
                    .filter(|_| self.ledger.lost_head.is_none() && self.space < Space::Full)
                {
                    collector.handle_batch(now, from, &batch, out);
                }
                self.readers.values_mut().for_each(|reader| reader.handle_batch(now, from, &batch));
            }
            Message::Fetched(fetched) => {
                self.feed.hear_floor(from, fetched.first_block);
                if let Some(collector) = self.collectors.get_mut(fetched.shard.index()) {
                    collector.handle_fetched(now, from, &fetched);
                }
                self.readers.values_mut().for_each(|r| r.handle_fetched(now, from, &fetched));
            }
            Message::Health(health) => self.reports.hear(now, from.role, health),
            // It would say that it has no block at all.
            Message::FetchHeaders(fetch)
                if fetch.from == BEYOND_ALL && self.ledger.lost_head.is_some() => {}
            Message::FetchHeaders(fetch) => {
                self.ledger.headers.serve(from, fetch, Some(first_block), out);
            }
            Message::FetchBatches(fetch) => {
                if let Some(collector) = self.collectors.get_mut(fetch.shard.index()) {
                    collector.serve(now, from, fetch, first_block, out);
                }
            }
            _ => {}
        }
    }

    fn answer_requests(&mut self, now: Time, out: &mut Outbox) -> Time {
        while let Some((client, message)) = self.requests.pop(now, self.ledger.newest.number) {
            match message {
                Message::Read(read) => {
                    self.handle_read(now, client, read, self.network.shards().collect(), out)
                }
                Message::ReadShards((read, shards)) => {
                    self.handle_read(now, client, read, BTreeSet::from_iter(shards), out)
                }
                Message::AskStatus(_) => out.reply(client, Message::Status(self.status(now))),
                Message::AskHealth(_) => out.reply(
                    client,
                    Message::Health(self.reports.health(now, self.ledger.archive_health())),
                ),
                _ => {}
            }
        }
        self.requests.due_at()
    }

    fn handle_read(
        &mut self,
        now: Time,
        client: ClientId,
        read: Read,
        mut shards: BTreeSet<ShardId>,
        out: &mut Outbox,
    ) {
        let key = self.keys.get(&client);
        let siblings = self.readers.keys().filter(|id| key.is_some() && self.keys.get(id) == key);
        let (most, most_each) = (self.most_readers, self.most_readers_each);
        let (transient, reason) = if self.readers.contains_key(&client) {
            (false, "a connection serves one read at a time".to_owned())
        } else if self.ledger.lost_head.is_some() {
            (true, "this assembler is mending its newest header".to_owned())
        } else if siblings.count() >= most_each {
            (
                true,
                format!(
                    "this key has {most_each} readers, all that engine.readers_per_client allows"
                ),
            )
        } else if self.readers.len() >= most {
            (true, format!("this assembler has {most} readers, all that engine.readers allows"))
        } else {
            if read.from < self.ledger.extent.first_block() {
                self.advised_at = Some(now);
            }
            shards.retain(|shard| !read.headers_only && shard.index() < self.collectors.len());
            self.readers.insert(client, Reader::new(client, read, shards, stored!(self)));
            return;
        };
        self.readers.remove(&client);
        out.push(Action::Dismiss(client, Goodbye { transient, reason }));
    }

    fn status(&self, now: Time) -> Status {
        let newest = &self.ledger.newest;
        Status {
            config: newest.config_after(),
            block: newest.number,
            voting: now < self.voting_until,
            first_block: self.ledger.extent.first_block(),
            transactions: newest.total_transactions,
            shards: newest.shards.clone(),
        }
    }

    /// Takes headers from the feed, and notes which batches they order.
    fn gather(&mut self, now: Time, out: &mut Outbox) {
        let passes = self.collectors.iter().map(|collector| collector.fruitless_passes()).max();
        if self.feed.skip_if_gone(self.ledger.newest.number.next(), passes.unwrap_or(0)) {
            self.pending.clear();
            self.collectors.iter_mut().for_each(|collector| collector.fetch.clear());
        }
        while self.pending.len() < PENDING_HEADERS
            && let Some(certified) = self.feed.pop()
        {
            let header = &certified.header;
            let previous =
                self.pending.back().map_or(&self.ledger.newest, |(last, _)| &last.header);
            if header.number != previous.number.next() || self.ledger.lost_head.is_some() {
                self.pending.clear();
                for (collector, shard) in self.collectors.iter_mut().zip(&header.shards) {
                    collector.skip_to(shard.height);
                }
                self.ledger.skip_to(certified, out);
            } else if let Err(error) = header.follows(previous) {
                let cause = "the network was recovered without this party, this data folder is from another \
 run, or more than F parties are faulty";
                return out.push(Action::Halt(Halt(format!("{error}: {cause}"))));
            } else {
                header.batches.iter().for_each(|b| self.collectors[b.shard.index()].fetch.want(*b));
                self.pending.push_back((certified, now));
            }
        }
    }

    /// Writes the blocks whose batches are all here. Says whether it wrote any.
    fn assemble(&mut self, now: Time, out: &mut Outbox) -> bool {
        let before = self.ledger.newest.number;
        while let Some((next, _)) = self.pending.front() {
            let mut is_whole = true;
            for (collector, shard) in self.collectors.iter_mut().zip(&next.header.shards) {
                collector.claim(shard.height, out);
                is_whole &= collector.has(shard.height);
            }
            let may_write = |_: &mut _| is_whole && self.ledger.has_room();
            let Some((certified, since)) = self.pending.pop_front_if(may_write) else { break };
            let ordered = certified.header.batches.iter();
            out.measure(
                Stage::Assemble,
                now.since(since),
                ordered.clone().map(|it| u64::from(it.count)).sum(),
            );
            let batches = ordered.filter_map(|b| self.collectors[b.shard.index()].take()).collect();
            self.ledger.append(Block { certified, batches }, self.held_from(now), out);
        }
        self.ledger.newest.number != before
    }

    /// The oldest block that a reader needs, or is about to ask for. A disk that is low holds none.
    fn held_from(&self, now: Time) -> BlockNumber {
        let advised = self.advised_at.filter(|at| now < *at + ADVICE_HOLDS).map(|_| BlockNumber(0));
        let reading = self.readers.values().map(|reader| reader.current);
        reading.chain(advised).min().filter(|_| self.space == Space::Enough).unwrap_or(BEYOND_ALL)
    }

    /// Also after a start, since the last run may have ended before its files were removed.
    fn prune(&mut self, out: &mut Outbox) {
        let extent = &self.ledger.synced_extent;
        if std::mem::replace(&mut self.pruned_below, extent.first_block()) != extent.first_block() {
            // The block before the first stays, for it may be the last that the log holds.
            out.write(LogId::Headers, Write::Prune { below: extent.first_block().minus(1).0 });
            for (collector, shard) in self.collectors.iter().zip(self.network.shards()) {
                collector.prune(extent.first_height(shard), out);
            }
        }
    }

    fn serve_readers(&mut self, now: Time, out: &mut Outbox) -> Time {
        let (mut wake_at, stored) = (Time::NEVER, stored!(self));
        self.readers.retain(|_, reader| {
            reader.poll(now, stored, out).map(|at| wake_at = wake_at.min(at)).is_some()
        });
        let wanted_from = self.readers.values().map(|reader| reader.next).min();
        self.ledger.forget_recent(wanted_from.unwrap_or(BlockNumber(u64::MAX)));
        wake_at
    }

    fn send_heartbeats(&self, out: &mut Outbox) {
        let (config, block) = (self.network.config_number(), self.ledger.synced_block);
        let progress = Message::Progress(Progress { config, block, ..Progress::default() });
        if self.network.is_learner(self.own.party) {
            out.send_all(
                self.network.shards().map(|shard| self.own.party.batcher(shard)),
                &progress,
            );
        }
        out.send(self.own.party.consenter(), progress);
        if self.shares_logs && self.ledger.synced_extent.first_block() > BlockNumber(1) {
            for shard in self.network.shards() {
                let from = self.ledger.synced_extent.first_height(shard);
                out.send(self.own.party.batcher(shard), Message::Retain(Retain { from }));
            }
        }
    }
}

impl RoleLogic for Assembler {
    fn adopt(&mut self, _: Time, signer: Signer, _: &mut Outbox) {
        self.network = signer.network().clone();
        self.feed.adopt(self.network.clone());
        for (collector, shard) in self.collectors.iter_mut().zip(self.network.shards()) {
            collector.turn_to(Holders::of_batches(
                &self.network,
                self.own,
                shard,
                self.ledger.newest.number,
            ));
        }
        self.readers.values_mut().for_each(|reader| reader.adopt(stored!(self)));
    }

    fn block(&self) -> BlockNumber {
        self.ledger.newest.number
    }
}

impl Node for Assembler {
    fn readings(&self) -> Readings {
        Readings {
            is_ready: self.ledger.lost_head.is_none(),
            is_pushing_back: !self.ledger.has_room(),
            transactions: self.ledger.newest.total_transactions,
            block: self.ledger.newest.number,
            first_block: self.ledger.extent.first_block(),
            archive: self.ledger.archive_health(),
            newest_block: self.feed.newest(),
            ..Readings::default()
        }
    }

    fn handle(&mut self, now: Time, input: Input, out: &mut Outbox) {
        let mut stores =
            self.collectors.iter_mut().filter_map(|collector| collector.store.as_mut());
        match input {
            Input::Message(Peer::Node(from), message) => {
                self.handle_node_message(now, from, message, out);
            }
            Input::Message(Peer::Client(client), message) => {
                self.requests.push(now, client, message, self.feed.newest());
            }
            Input::Archived(archived) => {
                self.ledger.handle_archived(archived, self.held_from(now), out)
            }
            Input::Archive(client, from) => {
                let (read, shards) = (
                    Read { from, follow: true, headers_only: false },
                    self.network.shards().collect(),
                );
                self.readers.insert(client, Reader::new(client, read, shards, stored!(self)));
            }
            Input::Drained(client) => {
                self.readers.get_mut(&client).into_iter().for_each(Reader::handle_drained);
            }
            Input::ClientJoined(client, Some(key)) => drop(self.keys.insert(client, key)),
            Input::ClientLeft(client) => {
                self.requests.forget(client);
                self.readers.remove(&client);
                self.keys.remove(&client);
            }
            Input::LinkDown(node) => {
                self.feed.handle_link_down(now, node);
                self.collectors.iter_mut().for_each(|s| s.fetch.asker.handle_link_down(now, node));
                self.readers.values_mut().for_each(|reader| reader.handle_link_down(now, node));
            }
            Input::Synced(LogId::Headers, ticket) => self.ledger.handle_synced(ticket),
            Input::Disk(space) => self.space = space,
            Input::Synced(log, ticket) => {
                stores
                    .filter(|store| store.log() == log)
                    .for_each(|s| drop(s.handle_synced(ticket)));
            }
            Input::Read(ticket, run) => match stores.find(|store| store.awaits(ticket)) {
                Some(store) => store.handle_read(ticket, run, out),
                None => self.ledger.handle_read(ticket, run, out),
            },
            _ => {}
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        self.ledger.poll(out);
        self.feed.must_not_skip = self.ledger.awaits_archive();
        self.prune(out);
        let mut has_more = false;
        if self.space < Space::Full {
            self.gather(now, out);
            let was_full = self.pending.len() == PENDING_HEADERS;
            has_more = self.assemble(now, out) && was_full;
        }
        if now >= self.heartbeat_at {
            self.heartbeat_at = now + HEARTBEAT;
            self.send_heartbeats(out);
        }
        let mut wake_at = if has_more { now } else { self.heartbeat_at };
        for collector in &mut self.collectors {
            wake_at = wake_at.min(collector.poll(now, out));
        }
        wake_at = wake_at.min(self.answer_requests(now, out));
        self.feed.must_not_skip = self.ledger.awaits_archive();
        wake_at.min(self.feed.poll(now, out)).min(self.serve_readers(now, out))
    }
}
