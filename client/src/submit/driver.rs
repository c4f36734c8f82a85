//! The submitter's thread: keeps a link to one router of each party, and runs the dispatch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arma_wire::message::AskStatus;
use arma_wire::{Message, NodeId, PartyId};

use super::SubmitOptions;
use super::dispatch::Dispatch;
use super::flight::{Draft, Rules};
use super::follower::Follower;
use super::handover::{Handover, Wish};
use super::report::{Event, Listener, Report, Summary};
use crate::link::Fault;
use crate::links::Links;
use crate::{Client, Error};

const BUSY_TICK: Duration = Duration::from_millis(10);
const IDLE_TICK: Duration = Duration::from_secs(1);
/// The pause before dialling again. It doubles up to the second figure.
const FIRST_REDIAL: Duration = Duration::from_millis(5);
const LAST_REDIAL: Duration = Duration::from_millis(200);
/// How long a router may owe answers and give none: if the party has another, and if not.
const SILENCE_WITH_SPARE: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_secs(10);
/// How long nothing gets through before the caller is told why.
const NOTICE: Duration = Duration::from_secs(3);
/// So that a party that floods its link cannot starve the others.
const MESSAGES_PER_TURN: usize = 256;

/// How one party is reached.
struct Route {
    party: PartyId,
    routers: Vec<NodeId>,
    current: usize,
    dial_at: Instant,
    redial: Duration,
    /// How the last link ended, until there is a new one.
    fault: Option<Fault>,
    /// How many routers in a row have turned the client away for good.
    rejections: usize,
}

pub(super) struct Driver {
    client: Client,
    handover: Arc<Handover>,
    links: Links,
    routes: Vec<Route>,
    dispatch: Dispatch,
    follower: Option<Follower>,
    rules: Rules,
    timeout: Duration,
    progress: u64,
    progress_at: Instant,
    has_told: bool,
}

impl Driver {
    pub(super) fn new(
        client: &Client,
        options: &SubmitOptions,
        listener: Listener,
    ) -> Result<(Self, Arc<Handover>), Error> {
        let (network, now) = (client.network(), Instant::now());
        let route = |party| {
            let routers: Vec<_> = network.routers_of(party).collect();
            let current = rand::random_range(0..routers.len());
            Route {
                party,
                routers,
                current,
                dial_at: now,
                redial: Duration::ZERO,
                fault: None,
                rejections: 0,
            }
        };
        let is_named = |party: &PartyId| options.to.is_empty() || options.to.contains(party);
        let routes: Vec<_> = network.parties().filter(is_named).map(route).collect();
        let rules = Rules {
            accepting: routes.len() - if options.to.is_empty() { network.faults() } else { 0 },
            credible: network.one_correct().min(routes.len()),
            until_ordered: options.until_ordered,
        };
        let mut links = Links::new(client, routes.len())?;
        for (lane, route) in routes.iter().enumerate() {
            links.open(lane, route.routers[route.current]);
        }
        let handover = Arc::new(Handover::new(links.waker()?, options.memory_bytes));
        let driver = Self {
            client: client.clone(),
            handover: handover.clone(),
            links,
            dispatch: Dispatch::new(
                rules,
                routes.len(),
                network.shards().len(),
                Report::new(listener),
                now,
            ),
            routes,
            follower: None,
            rules,
            timeout: options.timeout,
            progress: 0,
            progress_at: now,
            has_told: false,
        };
        Ok((driver, handover))
    }

    pub(super) fn run(mut self) -> Result<Summary, Error> {
        self.serve().inspect_err(|error| self.handover.fail(error.clone()))?;
        self.dispatch.close();
        Ok(self.dispatch.report.summary)
    }

    fn serve(&mut self) -> Result<(), Error> {
        let mut drafts: Vec<Draft> = Vec::new();
        loop {
            let now = Instant::now();
            for lane in 0..self.routes.len() {
                if let Err(fault) = self.receive(lane, now) {
                    self.drop_link(lane, fault, now);
                }
            }
            self.take_blocks(now)?;
            self.check_progress(now)?;
            let wish = self.handover.exchange(self.dispatch.take_freed_bytes(), &mut drafts);
            if self.dispatch.has_open() || !drafts.is_empty() {
                (0..self.routes.len()).for_each(|lane| self.dial(lane, now));
            }
            drafts.drain(..).for_each(|draft| self.dispatch.handle_draft(draft));
            self.dispatch.handle_tick(now);
            let is_through = !self.dispatch.has_open() && !self.dispatch.is_feeding(now);
            if wish == Wish::Abandon || wish == Wish::Finish && is_through {
                return Ok(());
            }
            (0..self.routes.len()).for_each(|lane| self.send(lane, now));
            self.place_follower()?;
            self.links.wait(if self.dispatch.is_idle() { IDLE_TICK } else { BUSY_TICK })?;
        }
    }

    fn receive(&mut self, lane: usize, now: Instant) -> Result<(), Fault> {
        let route = &mut self.routes[lane];
        for _ in 0..MESSAGES_PER_TURN {
            match self.links.receive(lane)? {
                Some(Message::Welcome(welcome)) => {
                    (route.fault, route.rejections) = (None, 0);
                    self.dispatch.handle_linked(lane, welcome.window_bytes, now);
                }
                Some(Message::Status(status)) => {
                    self.dispatch.handle_status(lane, status.block, now)
                }
                Some(Message::Answer(answer)) => {
                    self.dispatch.handle_answer(lane, &answer, now)?;
                    route.redial = Duration::ZERO;
                }
                Some(other) => return Err(Fault::unexpected(&other)),
                None => break,
            }
        }
        let (state, has_spare) = (&self.dispatch.lanes[lane], route.routers.len() > 1);
        let limit = if has_spare { SILENCE_WITH_SPARE } else { SILENCE };
        if state.silence(now) > limit {
            return Err(Fault::passing(format_args!("it gave no answer for {limit:?}")));
        }
        if has_spare && state.is_linked() && state.is_unavailable() {
            return Err(Fault::passing("its batcher is down or full"));
        }
        Ok(())
    }

    fn drop_link(&mut self, lane: usize, fault: Fault, now: Instant) {
        self.links.close(lane);
        self.dispatch.handle_unlinked(lane);
        let route = &mut self.routes[lane];
        route.current = (route.current + 1) % route.routers.len();
        route.redial = (2 * route.redial).clamp(FIRST_REDIAL, LAST_REDIAL);
        route.dial_at = now + route.redial;
        route.rejections = if fault.lasting { route.rejections + 1 } else { 0 };
        route.fault = Some(fault);
    }

    fn dial(&mut self, lane: usize, now: Instant) {
        let route = &self.routes[lane];
        if !self.links.is_open(lane) && route.dial_at <= now {
            self.links.open(lane, route.routers[route.current]);
            // Frames that settle during the greeting are kept for the party.
            self.dispatch.lanes[lane].is_down = false;
        }
    }

    fn send(&mut self, lane: usize, now: Instant) {
        if self.dispatch.poll_ask(lane, now) {
            self.links.send(lane, Message::AskStatus(AskStatus).to_frame());
        }
        while let Some(frame) = self.dispatch.poll_frame(lane, now) {
            self.links.send(lane, frame);
        }
    }

    fn place_follower(&mut self) -> Result<(), Error> {
        let read_to = self.dispatch.read_to();
        if self.follower.as_ref().map(|follower| follower.read_to) != read_to {
            let start = |block| Follower::start(&self.client, block, self.handover.clone());
            self.follower = read_to.map(start).transpose()?;
        }
        Ok(())
    }

    fn take_blocks(&mut self, now: Instant) -> Result<(), Error> {
        self.place_follower()?;
        for block in self.follower.iter_mut().flat_map(Follower::take) {
            self.dispatch.handle_block(&block?, now);
        }
        Ok(())
    }

    fn check_progress(&mut self, now: Instant) -> Result<(), Error> {
        let progress = self.dispatch.report.progress();
        if progress != self.progress || !self.dispatch.has_open() {
            (self.progress, self.progress_at, self.has_told) = (progress, now, false);
            return Ok(());
        }
        let rejecting = self.routes.iter().filter(|route| route.rejections >= route.routers.len());
        if rejecting.count() > self.routes.len() - self.rules.accepting {
            return Err(Error::Rejected(self.troubles(now)));
        }
        if now - self.progress_at > self.timeout {
            return Err(Error::TimedOut { after: self.timeout, state: self.state(now) });
        }
        if now - self.progress_at > NOTICE && !std::mem::replace(&mut self.has_told, true) {
            let state = self.state(now);
            self.dispatch.report.tell(Event::Waiting(&state));
        }
        Ok(())
    }

    fn state(&self, now: Instant) -> String {
        let (needed, parties) = (self.rules.accepting, self.routes.len());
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
        let troubles = self.routes.iter().zip(&self.dispatch.lanes).filter_map(|(route, lane)| {
            let trouble = match &route.fault {
                Some(fault) => fault.to_string(),
                None if lane.is_unavailable() => "its batcher is down or full".into(),
                None if !lane.is_linked() || lane.silence(now) > SILENCE_WITH_SPARE / 4 => {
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
        self.handover.fail(Error::System("the submitter's thread has ended".into()));
    }
}
