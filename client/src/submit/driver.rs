//! The submitter's thread: keeps a link to one router of each party, and runs the dispatch.

use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::{Duration, Instant};

use arma_wire::message::AskStatus;
use arma_wire::{BlockNumber, Message, Network};

use super::SubmitOptions;
use super::dispatch::Dispatch;
use super::frame_queue::{FrameQueue, Request};
use super::pending::Draft;
use super::report::{Event, Listener, Report, Summary};
use super::route::{self, Route};
use crate::link::Fault;
use crate::links::Links;
use crate::{BlockStream, Client, Error, ReadOptions};

const BUSY_TICK: Duration = Duration::from_millis(10);
const IDLE_TICK: Duration = Duration::from_secs(1);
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
/// More than a link sends besides frames of transactions: a `Hello` and an `AskStatus`.
const GREETING_BYTES: usize = 256;

pub(super) struct Driver {
    client: Client,
    options: SubmitOptions,
    /// The config that the routes are from.
    network: Arc<Network>,
    frame_queue: Arc<FrameQueue>,
    links: Links,
    routes: Vec<Route>,
    dispatch: Dispatch,
    /// On a thread of its own, so that verifying blocks delays no frame.
    blocks: Option<BlockStream>,
    progress: u64,
    progress_at: Instant,
    has_told: bool,
    asked_around_at: Instant,
}

impl Driver {
    pub(super) fn new(
        client: &Client,
        options: SubmitOptions,
        listener: Listener,
    ) -> Result<(Self, Arc<FrameQueue>), Error> {
        let (network, now) = (client.newest(), Instant::now());
        let (routes, rules) = route::plan(&network, &options, now)?;
        let links = Links::new(client, 0)?;
        let frame_queue = Arc::new(FrameQueue::new(links.waker()?, options.memory_bytes));
        let (shards, report) = (network.shards().len(), Report::new(listener));
        let mut driver = Self {
            client: client.clone(),
            options,
            network,
            frame_queue: frame_queue.clone(),
            links,
            dispatch: Dispatch::new(rules, routes.len(), shards, report, now),
            routes,
            blocks: None,
            progress: 0,
            progress_at: now,
            has_told: false,
            asked_around_at: now,
        };
        driver.dial_all(now);
        Ok((driver, frame_queue))
    }

    pub(super) fn run(mut self) -> Result<Summary, Error> {
        self.serve().inspect_err(|error| self.frame_queue.fail(error.clone()))?;
        self.dispatch.close();
        Ok(self.dispatch.report.summary)
    }

    fn dial_all(&mut self, now: Instant) {
        self.links.reset(self.routes.len());
        (0..self.routes.len()).for_each(|peer| self.dial(peer, now));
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

    fn serve(&mut self) -> Result<(), Error> {
        let mut drafts: Vec<Draft> = Vec::new();
        loop {
            let now = Instant::now();
            for peer in 0..self.routes.len() {
                if let Err(fault) = self.receive(peer, now) {
                    self.drop_link(peer, fault, now);
                }
            }
            self.ask_around(now)?;
            self.follow_config(now)?;
            self.take_blocks(now)?;
            self.check_progress(now)?;
            let request = self.frame_queue.exchange(self.dispatch.take_freed_bytes(), &mut drafts);
            // Also when idle, as these links are what tells of new configs.
            (0..self.routes.len()).for_each(|peer| self.dial(peer, now));
            drafts.drain(..).for_each(|draft| self.dispatch.handle_draft(draft));
            self.dispatch.handle_tick(now);
            let is_through = !self.dispatch.has_open() && !self.dispatch.is_feeding(now);
            if request == Request::Abandon || request == Request::Finish && is_through {
                return Ok(());
            }
            (0..self.routes.len()).for_each(|peer| self.send(peer, now));
            self.place_reader()?;
            self.links.wait(if self.dispatch.is_idle() { IDLE_TICK } else { BUSY_TICK })?;
        }
    }

    fn receive(&mut self, peer: usize, now: Instant) -> Result<(), Fault> {
        let route = &mut self.routes[peer];
        for _ in 0..MESSAGES_PER_TURN {
            match self.links.receive(peer)? {
                Some(Message::Welcome(welcome)) => {
                    route.handle_welcome();
                    self.dispatch.handle_linked(peer, welcome.window_bytes, now);
                }
                Some(Message::Status(status)) => {
                    self.dispatch.handle_status(peer, status.block, now)
                }
                // It would count toward the thresholds of a config that has ended.
                Some(Message::Answer(_)) if self.client.newer_than(&self.network).is_some() => {
                    break;
                }
                Some(Message::Answer(answer)) => {
                    self.dispatch.handle_answer(peer, answer, now)?;
                    route.redial = Duration::ZERO;
                }
                Some(other) => return Err(Fault::unexpected(&other)),
                None => break,
            }
        }
        let (state, has_spare) = (&self.dispatch.peers[peer], route.has_spare());
        let limit = if has_spare { SILENCE_WITH_SPARE } else { SILENCE };
        if state.silence(now) > limit {
            return Err(Fault::passing(format_args!("it gave no answer for {limit:?}")));
        }
        // Its answers free the window, so the frames would pile up in the link.
        if self.links.unwritten_bytes(peer) > state.sent_bytes + GREETING_BYTES {
            return Err(Fault::passing("it answers frames that it has not read"));
        }
        if has_spare && state.is_linked() && state.is_unavailable() {
            return Err(Fault::passing("its batcher is down or full"));
        }
        Ok(())
    }

    fn drop_link(&mut self, peer: usize, fault: Fault, now: Instant) {
        self.links.close(peer);
        self.dispatch.handle_unlinked(peer);
        self.routes[peer].handle_fault(fault, now);
    }

    fn dial(&mut self, peer: usize, now: Instant) {
        let route = &self.routes[peer];
        if !self.links.is_open(peer) && route.dial_at <= now {
            self.links.open(peer, route.router());
            // Frames that settle during the greeting are kept for the party.
            self.dispatch.peers[peer].is_down = false;
        }
    }

    fn send(&mut self, peer: usize, now: Instant) {
        if self.dispatch.poll_ask(peer, now) {
            self.links.send(peer, Message::AskStatus(AskStatus).to_frame());
        }
        while let Some(frame) = self.dispatch.poll_frame(peer, now) {
            self.links.send(peer, frame);
        }
    }

    fn place_reader(&mut self) -> Result<(), Error> {
        let wanted = self.dispatch.read_to().map(BlockNumber::next);
        if self.blocks.as_ref().map(BlockStream::cursor) != wanted {
            let options = |from| ReadOptions::default().starting_at(from).follow(true);
            let start = |from| self.client.reader(options(from))?.into_stream();
            self.blocks = wanted.map(start).transpose()?;
            // The stream wakes the driver only once it has been asked for a block.
            self.frame_queue.wake_by_ref();
        }
        Ok(())
    }

    fn take_blocks(&mut self, now: Instant) -> Result<(), Error> {
        self.place_reader()?;
        let Some(blocks) = &mut self.blocks else { return Ok(()) };
        let waker = Waker::from(self.frame_queue.clone());
        for _ in 0..BLOCKS_PER_TURN {
            let Poll::Ready(Some(block)) = blocks.poll_block(&waker) else { return Ok(()) };
            self.dispatch.handle_block(&block?, now);
        }
        waker.wake();
        Ok(())
    }

    fn check_progress(&mut self, now: Instant) -> Result<(), Error> {
        let progress = self.dispatch.report.progress();
        if progress != self.progress || !self.dispatch.has_open() {
            (self.progress, self.progress_at, self.has_told) = (progress, now, false);
            return Ok(());
        }
        let rejecting = self.routes.iter().filter(|route| route.is_rejected());
        if rejecting.count() > self.routes.len() - self.dispatch.rules.accepting {
            return Err(Error::Rejected(self.troubles(now)));
        }
        if now - self.progress_at > self.options.timeout {
            return Err(Error::TimedOut { after: self.options.timeout, state: self.state(now) });
        }
        if now - self.progress_at > NOTICE && !std::mem::replace(&mut self.has_told, true) {
            let state = self.state(now);
            self.dispatch.report.tell(Event::Waiting(&state));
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

/// Keeps the caller from waiting for ever if its listener panics.
impl Drop for Driver {
    fn drop(&mut self) {
        self.frame_queue.fail(Error::System("the submitter's thread has ended".into()));
    }
}
