//! Keeps a submitter's links to the routers, and runs its dispatch over them, a turn at a time.

mod runs;

use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use arma_wire::message::{AskStatus, Sessions, Subscribe, Version};
use arma_wire::{BlockNumber, Message, Network, PartyId};

use super::SubmitOptions;
use super::dispatch::Dispatch;
use super::report::{Event, Listener, Report, Summary};
use super::route::{self, Route};
use crate::link::Fault;
use crate::links::Links;
use crate::{BlockStream, Client, Error, ReadOptions};

/// How often the ledger is looked at while it is read, should its thread not wake this one.
const READ_TICK: Duration = Duration::from_millis(10);
/// An idle client looks this often whether a clone of it has learnt of a new config.
const IDLE_TICK: Duration = Duration::from_secs(1);
/// A client that sends this much within a second uses all of a party's routers from then on.
const BUSY_BYTES: usize = 256 << 10;
/// How long a router may owe answers and give none: if the party has another, and if not.
const SILENCE_WITH_SPARE: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_secs(10);
/// How long nothing gets through before the caller is told why.
const NOTICE: Duration = Duration::from_secs(3);
/// While nothing gets through: how often the other parties are asked for configs, and for how long.
const ASK_AROUND_GAP: Duration = Duration::from_secs(1);
const ASK_AROUND_TIMEOUT: Duration = Duration::from_millis(250);
/// So that a party that floods its link cannot starve the others.
const MESSAGES_PER_TURN: usize = 256;
const BLOCKS_PER_TURN: usize = 3;
/// More than a link sends besides frames of transactions: a `Hello`, and a `Subscribe` or an `AskStatus`.
const GREETING_BYTES: usize = 256;

pub(crate) struct Driver {
    client: Client,
    options: SubmitOptions,
    /// The config that the routes are from.
    network: Arc<Network>,
    pub(crate) links: Links,
    routes: Vec<Route>,
    pub(super) dispatch: Dispatch,
    /// When the present second began, and what has been sent in it.
    sent: (Instant, usize),
    spreads: bool,
    /// On a thread of its own, so that verifying blocks delays no frame.
    blocks: Option<BlockStream>,
    progress: u64,
    progress_at: Instant,
    has_told: bool,
    asked_around_at: Instant,
    /// What parties have said of sessions, and the size of the questions that may still be in the links.
    words: Vec<(PartyId, Sessions)>,
    asked_bytes: usize,
}

impl Driver {
    pub(crate) fn new(
        client: &Client,
        options: SubmitOptions,
        listener: Listener,
        links: Links,
    ) -> Result<Self, Error> {
        let (network, now) = (client.newest(), Instant::now());
        let (routes, rules) = route::plan(&network, &options, now)?;
        let (shards, report) = (network.shards().len(), Report::new(listener));
        let mut driver = Self {
            client: client.clone(),
            options,
            network,
            links,
            dispatch: Dispatch::new(rules, routes.len(), shards, report, now),
            routes,
            sent: (now, 0),
            spreads: false,
            blocks: None,
            progress: 0,
            progress_at: now,
            has_told: false,
            asked_around_at: now,
            words: Vec::new(),
            asked_bytes: 0,
        };
        driver.dial_all(now);
        Ok(driver)
    }

    /// Takes in what has arrived. `waker` is woken when a block has been read.
    pub(crate) fn receive(&mut self, now: Instant, waker: &Waker) -> Result<(), Error> {
        for peer in 0..self.routes.len() {
            for slot in self.routes[peer].slots() {
                if let Err(fault) = self.receive_from(peer, slot, now) {
                    self.drop_link(peer, slot, fault, now);
                }
            }
            if let Err(fault) = self.check_party(peer, now) {
                self.drop_link(peer, self.routes[peer].slowest_slot(), fault, now);
            }
        }
        if self.asked_bytes > 0
            && self
                .routes
                .iter()
                .flat_map(Route::slots)
                .all(|slot| self.links.unwritten_bytes(slot) == 0)
        {
            self.asked_bytes = 0;
        }
        self.ask_around(now)?;
        self.follow_config(now)?;
        self.take_blocks(now, waker)?;
        self.check_progress(now)
    }

    /// Queues on the links all that may leave, and says how long the next turn can wait.
    pub(crate) fn send(&mut self, now: Instant) -> Result<Duration, Error> {
        // Also when idle, as these links are what tells of new configs.
        let dial_in = self.dial(now);
        self.dispatch.handle_tick(now);
        (0..self.routes.len()).for_each(|peer| self.send_to(peer, now));
        self.place_reader()?;
        let tick = if self.blocks.is_some() { READ_TICK } else { IDLE_TICK };
        Ok(tick.min(dial_in).min(self.dispatch.longest_sleep()))
    }

    /// Whether it has links to enough parties, and to every other that is not down.
    #[cfg(feature = "internals")]
    pub(super) fn is_linked(&self) -> bool {
        let is_down = |route: &Route| route.fault.as_ref().is_some_and(|it| !it.wasted_handshake);
        self.routes.iter().all(|route| route.is_linked() || is_down(route))
            && self.routes.iter().filter(|route| route.is_linked()).count()
                >= self.dispatch.rules.accepting
    }

    pub(super) fn is_through(&self, now: Instant) -> bool {
        !self.dispatch.has_open() && !self.dispatch.is_feeding(now)
    }

    pub(super) fn summary(&mut self) -> Summary {
        self.dispatch.close();
        self.dispatch.report.summary
    }

    fn dial_all(&mut self, now: Instant) {
        self.links.reset(self.routes.last().map_or(0, |route| route.slots().end));
        self.dial(now);
    }

    /// A party with no route may be the only one to tell that those with one have moved or left.
    fn ask_around(&mut self, now: Instant) -> Result<(), Error> {
        if now - self.progress_at.max(self.asked_around_at) > ASK_AROUND_GAP
            && self.dispatch.has_open()
            && self.routes.len() < self.network.members().len()
            && self.routes.iter().any(|route| route.fault.is_some())
        {
            self.asked_around_at = now;
            self.client.refreshed(ASK_AROUND_TIMEOUT)?;
        }
        Ok(())
    }

    /// Under a new config, every open frame goes to its parties.
    fn follow_config(&mut self, now: Instant) -> Result<(), Error> {
        let Some(network) = self.client.newer_than(&self.network) else { return Ok(()) };
        self.client.check_key(&network, false)?;
        let (routes, rules) = route::plan(&network, &self.options, now)?;
        self.dispatch.handle_config(rules, routes.len());
        (self.network, self.routes) = (network, routes);
        self.dial_all(now);
        Ok(())
    }

    fn receive_from(&mut self, peer: usize, slot: usize, now: Instant) -> Result<(), Fault> {
        for _ in 0..MESSAGES_PER_TURN {
            match self.links.receive(slot)? {
                Some(Message::Welcome(welcome)) => {
                    self.handle_welcome(peer, slot, welcome.window_bytes, now)
                }
                Some(Message::Status(status)) => {
                    self.dispatch.handle_status(peer, status.block, now)
                }
                Some(Message::Newest(newest)) => {
                    self.dispatch.handle_newest(peer, newest.block, now)
                }
                // It would count toward the thresholds of a config that has ended.
                Some(Message::Answer(_) | Message::Receipt(_))
                    if self.client.newer_than(&self.network).is_some() =>
                {
                    break;
                }
                Some(Message::Answer(answer)) => {
                    self.dispatch.handle_answer(peer, answer, now)?;
                    self.routes[peer].handle_answer(slot, now);
                }
                Some(Message::Receipt(receipt)) => {
                    self.dispatch.handle_receipt(peer, &receipt, now)?
                }
                Some(Message::Sessions(word)) if self.options.sends_runs => {
                    self.words.push((self.routes[peer].party, word));
                }
                Some(other) => return Err(Fault::unexpected(&other)),
                None => break,
            }
        }
        Ok(())
    }

    fn handle_welcome(&mut self, peer: usize, slot: usize, window_bytes: u64, now: Instant) {
        let route = &mut self.routes[peer];
        let version = route.router(slot).version;
        route.handle_welcome(slot);
        if version > Version::V1 {
            let subscribe = Subscribe { receipts: self.options.until_ordered };
            self.links.send(slot, Message::Subscribe(subscribe).to_frame());
        }
        if slot == route.home_slot() {
            self.dispatch.handle_linked(peer, window_bytes, version, now);
        } else {
            self.dispatch.peers[peer].widen(window_bytes);
        }
    }

    fn check_party(&self, peer: usize, now: Instant) -> Result<(), Fault> {
        let (state, route) = (&self.dispatch.peers[peer], &self.routes[peer]);
        let limit = if route.has_spare() { SILENCE_WITH_SPARE } else { SILENCE };
        if state.silence(now).max(route.silence(now)) > limit {
            return Err(Fault::passing(format_args!("it gave no answer for {limit:?}")));
        }
        // Its answers free the window, so the frames would pile up in the link.
        let unwritten_bytes: usize =
            route.slots().map(|slot| self.links.unwritten_bytes(slot)).sum();
        if unwritten_bytes
            > state.sent_bytes + self.asked_bytes + route.slots().len() * GREETING_BYTES
        {
            return Err(Fault::passing("it answers frames that it has not read"));
        }
        if route.has_spare() && state.is_linked() && state.is_unavailable() {
            return Err(Fault::passing("its batcher is down or full"));
        }
        Ok(())
    }

    fn drop_link(&mut self, peer: usize, slot: usize, fault: Fault, now: Instant) {
        self.links.close(slot);
        if self.routes[peer].handle_fault(slot, fault, now) {
            self.routes[peer].slots().for_each(|slot| self.links.close(slot));
            self.dispatch.handle_unlinked(peer);
        }
    }

    /// Says how long it is until the next link is due.
    fn dial(&mut self, now: Instant) -> Duration {
        let linked = self.routes.iter().filter(|route| route.is_linked()).count();
        let is_needed = linked < self.dispatch.rules.accepting && self.dispatch.has_open();
        let mut next_in = Duration::MAX;
        for (route, peer) in self.routes.iter().zip(&mut self.dispatch.peers) {
            for slot in route.slots() {
                match route
                    .dial_at(slot, is_needed, self.spreads)
                    .filter(|_| !self.links.is_open(slot))
                {
                    Some(at) if at <= now => {
                        let router = route.router(slot);
                        self.links.open_with(slot, router.node, router.version);
                        // Frames that settle during the greeting are kept for the party.
                        peer.is_down = false;
                    }
                    Some(at) => next_in = next_in.min(at - now),
                    None => {}
                }
            }
        }
        next_in
    }

    fn send_to(&mut self, peer: usize, now: Instant) {
        if self.dispatch.poll_ask(peer, now) {
            self.links
                .send(self.routes[peer].home_slot(), Message::AskStatus(AskStatus).to_frame());
        }
        while let Some((number, frame)) = self.dispatch.poll_frame(peer, now) {
            if now - self.sent.0 > Duration::from_secs(1) {
                self.sent = (now, 0);
            }
            self.sent.1 += frame.size_bytes();
            // Runs that took different routers would reach their batcher out of order.
            self.spreads |=
                !self.options.sends_runs && self.sent.1 >= BUSY_BYTES * self.routes.len();
            self.links.send(self.routes[peer].deal(number, now), frame);
        }
    }

    fn place_reader(&mut self) -> Result<(), Error> {
        let wanted = self.dispatch.read_to().map(BlockNumber::next);
        if self.blocks.as_ref().map(BlockStream::cursor) != wanted {
            let options = |from| ReadOptions::default().starting_at(from).follow(true);
            let start = |from| self.client.reader(options(from))?.into_stream();
            self.blocks = wanted.map(start).transpose()?;
        }
        Ok(())
    }

    fn take_blocks(&mut self, now: Instant, waker: &Waker) -> Result<(), Error> {
        self.place_reader()?;
        let Some(blocks) = &mut self.blocks else { return Ok(()) };

        for _ in 0..BLOCKS_PER_TURN {
            let Poll::Ready(Some(block)) = blocks.poll_block(waker) else { return Ok(()) };
            self.dispatch.handle_block(&block?, now);
        }
        waker.wake_by_ref();
        Ok(())
    }

    fn check_progress(&mut self, now: Instant) -> Result<(), Error> {
        let progress = self.dispatch.report.progress();
        if progress != self.progress || !self.dispatch.has_open() {
            (self.progress, self.progress_at, self.has_told) = (progress, now, false);
            return Ok(());
        }
        self.check_rejections(now)?;
        if now - self.progress_at > self.options.timeout {
            return Err(Error::TimedOut { after: self.options.timeout, state: self.state(now) });
        }
        if now - self.progress_at > NOTICE && !std::mem::replace(&mut self.has_told, true) {
            let state = self.state(now);
            self.dispatch.report.tell(Event::Waiting(&state));
        }
        Ok(())
    }

    fn check_rejections(&self, now: Instant) -> Result<(), Error> {
        let rejecting = self.routes.iter().filter(|route| route.is_rejected());
        if rejecting.count() > self.routes.len() - self.dispatch.rules.accepting {
            return Err(Error::Rejected(self.troubles(now)));
        }
        Ok(())
    }

    fn state(&self, now: Instant) -> String {
        let (needed, parties) = (self.dispatch.rules.accepting, self.routes.len());
        let (count, waiting) = match self.dispatch.waiting() {
            (open, 0) => (open, "accepted and not yet ordered".to_owned()),
            (_, unaccepted) => {
                (unaccepted, format!("not yet accepted by {needed} of {parties} parties"))
            }
        };
        let subject = if count == 1 { "transaction is" } else { "transactions are" };
        match self.troubles(now).as_str() {
            "" if self.blocks.is_some() && self.dispatch.waiting().1 == 0 => {
                format!(
                    "{count} {subject} {waiting}, or else the ledger cannot be read; `arma read` shows which"
                )
            }
            "" => format!("{count} {subject} {waiting}"),
            troubles => format!("{count} {subject} {waiting} ({troubles})"),
        }
    }

    fn troubles(&self, now: Instant) -> String {
        let troubles = self.routes.iter().zip(&self.dispatch.peers).filter_map(|(route, peer)| {
            let trouble = match &route.fault {
                Some(fault) => fault.to_string(),
                None if peer.is_unavailable() => "its batcher is down or full".into(),
                None if !peer.is_linked() || peer.silence(now) > SILENCE_WITH_SPARE / 4 => {
                    "no answer".into()
                }
                None => return None,
            };
            Some(format!("party {}: {trouble}", route.party))
        });
        Vec::from_iter(troubles).join("; ")
    }
}
