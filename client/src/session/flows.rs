//! All sessions that share one set of links: gives their runs to the driver, and acts on what it hears.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::{Duration, Instant};

use arma_wire::message::{AskSessions, Sessions};
use arma_wire::{
    Network, PartyId, Refusal, RunHead, RunKind, SessionId, SessionName, ShardId, Transactions,
    TransactionsBuilder,
};

use super::flow::{Finding, Flow, Stage};
use super::promise::Promise;
use super::queue::{Chunk, Queue, Stake};
use crate::links::Links;
use crate::submit::Driver;
use crate::waiting::lock;
use crate::{Client, Error, Event, Position, SubmitOptions};

/// How soon a question is asked again, and how soon if there were too few links to ask on.
const ASK_GAP: Duration = Duration::from_millis(500);
const LINK_GAP: Duration = Duration::from_millis(10);

const ADVICE: &str = "; open the session again to learn how far it got";

type Outcomes = Arc<Mutex<Vec<(u64, Result<Option<Position>, Refusal>)>>>;

pub(crate) struct Flows {
    client: Client,
    network: Arc<Network>,
    timeout: Duration,
    look_at: Instant,
    /// By a handle, which rises with each.
    flows: BTreeMap<u64, Flow>,
    by_name: BTreeSet<(SessionName, u64)>,
    /// Those that are asking, and those that may be due to close or to be forgotten.
    watched: BTreeSet<u64>,
    /// For each shard, the flows with unsent payloads, in turn.
    ready: BTreeMap<ShardId, VecDeque<u64>>,
    /// The flow of each run under way.
    tickets: HashMap<u64, u64>,
    last_number: u64,
    outcomes: Outcomes,
    pub(super) cost_bytes: usize,
    pub(super) woken: Vec<Waker>,
    pub(super) failure: Option<Error>,
}

impl Flows {
    pub(crate) fn new(
        client: &Client,
        options: SubmitOptions,
        links: Links,
    ) -> Result<(Self, Driver), Error> {
        client.check_access(true, &options.to)?;
        super::check_network(&client.newest())?;
        let flows = Self {
            client: client.clone(),
            network: client.newest(),
            timeout: options.timeout,
            look_at: Instant::now(),
            flows: BTreeMap::new(),
            by_name: BTreeSet::new(),
            watched: BTreeSet::new(),
            ready: BTreeMap::new(),
            tickets: HashMap::new(),
            last_number: 0,
            outcomes: Outcomes::default(),
            cost_bytes: 0,
            woken: Vec::new(),
            failure: None,
        };
        let outcomes = flows.outcomes.clone();
        let listener = move |event: Event<'_>| match event {
            Event::Ordered { ticket, position } => lock(&outcomes).push((ticket, Ok(position))),
            Event::Refused { ticket, reason } => lock(&outcomes).push((ticket, Err(reason))),
            Event::Accepted(_) | Event::Waiting(_) => {}
        };
        let options = SubmitOptions { sends_runs: true, ..options.until_ordered(true) };
        Ok((flows, Driver::new(client, options, Box::new(listener), links)?))
    }

    /// Gives the flow's handle, and the promise of its last number.
    pub(crate) fn open(&mut self, name: &str) -> Result<(u64, Arc<Promise<u64>>), Error> {
        self.failure.clone().map_or(Ok(()), Err)?;
        let name = name.parse().map_err(|_| Error::BadSessionName(name.to_owned()))?;
        let flow = Flow::new(
            SessionId::new(&self.client.key().public(), name),
            &self.network,
            Instant::now(),
        );
        let (handle, opened) = (self.next_number(), flow.opened.clone());
        self.flows.insert(handle, flow);
        self.by_name.insert((name, handle));
        self.watched.insert(handle);
        Ok((handle, opened))
    }

    /// For an open flow. Also says whether nothing of it was waiting to leave.
    pub(crate) fn push(
        &mut self,
        handle: u64,
        len: usize,
        write: impl FnOnce(&mut [u8]),
    ) -> Result<(Stake, bool), Error> {
        let flow = self.flows.get_mut(&handle).expect("a flow outlives its holder");
        if let Stage::Ended(error) = &flow.stage {
            return Err(error.clone());
        }
        if len == 0 {
            return Err(Refusal::Empty.into());
        }
        if Transactions::size_of_one(len) > super::run_room_bytes(&self.network) {
            self.network = self.client.newest();
        }
        let room_bytes = super::run_room_bytes(&self.network);
        if Transactions::size_of_one(len) > room_bytes {
            return Err(Refusal::Oversized.into());
        }
        let (is_first, cost_bytes) = (flow.queue.unsent_bytes == 0, flow.queue.cost_bytes);
        if is_first {
            self.ready.entry(flow.shard).or_default().push_back(handle);
        }
        let stake = flow.queue.push(len, room_bytes, write);
        self.cost_bytes += flow.queue.cost_bytes - cost_bytes;
        Ok((stake, is_first))
    }

    /// The last number that was given out, and the last that has left.
    pub(crate) fn last_of(&self, handle: u64) -> (u64, u64) {
        self.flows.get(&handle).map_or((0, 0), |flow| (flow.queue.last, flow.queue.last_sent))
    }

    pub(super) fn close(&mut self, handle: u64) -> Arc<Promise<()>> {
        let closed = Promise::new();
        self.change(handle, |flow, woken| match &flow.stage {
            Stage::Ended(error) => closed.keep(Err(error.clone()), woken),
            _ => flow.closed = Some(closed.clone()),
        });
        self.watched.insert(handle);
        closed
    }

    pub(super) fn let_go(&mut self, handle: u64) {
        self.change(handle, |flow, _| flow.is_dropped = true);
        self.watched.insert(handle);
    }

    /// Ends every session.
    pub(super) fn fail(&mut self, error: &Error) {
        let mut error = error.clone();
        if let Error::TimedOut { state, .. } = &mut error {
            *state += ADVICE;
        }
        self.failure.get_or_insert_with(|| error.clone());
        Vec::from_iter(self.flows.keys().copied())
            .into_iter()
            .for_each(|it| drop(self.end(it, error.clone())));
    }

    /// Call it between the driver's receiving and its sending. Says how long the next turn can wait.
    pub(crate) fn turn(&mut self, driver: &mut Driver, now: Instant) -> Duration {
        self.network = self.client.newest();
        let outcomes = std::mem::take(&mut *lock(&self.outcomes));
        for (ticket, outcome) in outcomes {
            let Some(handle) = self.tickets.remove(&ticket) else { continue };
            match outcome {
                Ok(first) => {
                    self.change(handle, |flow, woken| flow.queue.note_ordered(ticket, first, woken))
                }
                Err(reason) => {
                    let name = self.flows.get(&handle).map(Flow::name).unwrap_or_default();
                    driver.abandon(&self.end(handle, Error::RunRefused { name, reason }));
                }
            }
        }
        for (party, word) in driver.take_words() {
            self.hear(party, word, driver, now);
        }
        self.end_stalled(driver, now);
        let watched = Vec::from_iter(self.watched.iter().copied());
        let sleep = watched.into_iter().map(|handle| self.watch(handle, driver, now)).min();
        self.network.shards().for_each(|shard| self.cut_runs(shard, driver, now));
        sleep.unwrap_or(Duration::MAX)
    }

    /// The driver times out only when all sessions stand still, and then says more, so it goes first.
    fn end_stalled(&mut self, driver: &mut Driver, now: Instant) {
        if now < self.look_at {
            return;
        }
        self.look_at = now + ASK_GAP;
        let (after, limit) = (self.timeout, self.timeout.saturating_add(ASK_GAP));
        let stalled = self.flows.iter_mut().filter_map(|(handle, flow)| {
            (flow.stalled_for(now) > limit)
                .then(|| (*handle, flow.name(), flow.queue.last_ordered + 1))
        });
        for (handle, name, next) in Vec::from_iter(stalled) {
            let state = format!(
                "number {next} of session {name:?} stays unordered, while other sessions go on{ADVICE}"
            );
            driver.abandon(&self.end(handle, Error::TimedOut { after, state }));
        }
    }

    fn hear(&mut self, party: PartyId, word: Sessions, driver: &mut Driver, now: Instant) {
        let (id, standing) = match word {
            Sessions::One(id, standing) => (id, Some(standing)),
            Sessions::NotYet(id) => (id, None),
            Sessions::All(..) => return,
        };
        let named = self.by_name.range((id.name, 0)..=(id.name, u64::MAX));
        for handle in Vec::from_iter(named.map(|(_, handle)| *handle)) {
            let Some(flow) = self.flows.get_mut(&handle) else { continue };
            flow.words.insert(party, standing);
            let Some(finding) = flow.finding(&self.network) else { continue };
            flow.words.clear();
            if let Some(ticket) = flow.ticket.take() {
                self.tickets.remove(&ticket);
                driver.abandon(&[ticket]);
            }
            match finding {
                Finding::Opener(run) => {
                    flow.stage = Stage::Opening(run);
                    self.send_bare(handle, run, driver, now);
                }
                Finding::Won(run, last) => {
                    (flow.stage, flow.queue) = (Stage::Open(run), Queue::after(last));
                    flow.opened.keep(Ok(last), &mut self.woken);
                }
                Finding::Lost => flow.stage = Stage::Asking(now),
                Finding::Closed => {
                    flow.closed.iter().for_each(|closed| closed.keep(Ok(()), &mut self.woken));
                    flow.stage = Stage::Ended(Error::Fenced(flow.name()));
                }
                Finding::Failed(error) => driver.abandon(&self.end(handle, error)),
            }
            self.watched.insert(handle);
        }
    }

    /// Says how long the flow can be left alone.
    fn watch(&mut self, handle: u64, driver: &mut Driver, now: Instant) -> Duration {
        let Some(flow) = self.flows.get_mut(&handle) else {
            self.watched.remove(&handle);
            return Duration::MAX;
        };
        let is_drained = flow.queue.last_ordered == flow.queue.last;
        match flow.stage {
            Stage::Asking(_) | Stage::Ended(_) | Stage::Open(_)
                if flow.is_dropped && flow.queue.cost_bytes == 0 =>
            {
                self.by_name.remove(&(flow.id.name, handle));
                self.flows.remove(&handle);
            }
            Stage::Asking(at) if now < at => return at - now,
            Stage::Asking(_) => {
                let asked = driver.ask(
                    AskSessions { shard: flow.shard, session: flow.id },
                    flow.began,
                    self.timeout,
                    now,
                );
                let gap = match asked {
                    Ok(true) => ASK_GAP,
                    Ok(false) => LINK_GAP,
                    Err(error) => {
                        self.end(handle, error);
                        return Duration::ZERO;
                    }
                };
                flow.stage = Stage::Asking(now + gap);
                return gap;
            }
            Stage::Open(run) if flow.closed.is_some() && is_drained => {
                let run = RunHead { kind: RunKind::Close, first: flow.queue.last + 1, ..run };
                flow.stage = Stage::Closing(run);
                self.send_bare(handle, run, driver, now);
            }
            Stage::Open(_) if flow.closed.is_some() || flow.is_dropped => return Duration::MAX,
            _ => {}
        }
        self.watched.remove(&handle);
        Duration::MAX
    }

    fn send_bare(&mut self, handle: u64, run: RunHead, driver: &mut Driver, now: Instant) {
        let (ticket, bytes) = (self.next_number(), run.sign(&self.network, self.client.key()));
        self.change(handle, |flow, _| flow.ticket = Some(ticket));
        self.tickets.insert(ticket, handle);
        driver.send_run(
            run.session.shard(&self.network),
            Transactions::from_iter([bytes]),
            ticket,
            now,
        );
    }

    fn cut_runs(&mut self, shard: ShardId, driver: &mut Driver, now: Instant) {
        let Some(ready) = self.ready.get_mut(&shard) else { return };
        while let Some(&handle) = ready.front() {
            let Some(Flow { stage: Stage::Open(opening), queue, .. }) = self.flows.get_mut(&handle)
            else {
                ready.pop_front();
                continue;
            };
            let Some(most_bytes) = driver.room_for_run(shard, queue.unsent_bytes, now) else {
                return;
            };
            self.last_number += 1;
            let (ticket, first) = (self.last_number, queue.last_sent + 1);
            let chunks = queue.cut(ticket, most_bytes.min(super::run_room_bytes(&self.network)));
            let count = chunks.iter().map(Chunk::count).sum();
            let run = RunHead { kind: RunKind::Payloads, first, count, ..*opening };
            let size_bytes = run.size_bytes() + chunks.iter().map(Chunk::size_bytes).sum::<usize>();
            let mut frame =
                TransactionsBuilder::with_capacity(Transactions::size_of_one(size_bytes));
            let signer = (&*self.network, self.client.key());
            run.write(
                chunks.iter().flat_map(Chunk::payloads),
                signer,
                frame.push_unwritten(size_bytes),
            );
            self.tickets.insert(ticket, handle);
            driver.send_run(shard, frame.finish(), ticket, now);
            ready.pop_front();
            ready.extend((queue.unsent_bytes > 0).then_some(handle));
        }
    }

    /// Gives the tickets of the flow's runs that were under way.
    fn end(&mut self, handle: u64, error: Error) -> Vec<u64> {
        let mut tickets = Vec::new();
        self.change(handle, |flow, woken| {
            tickets = flow.queue.fail(&error, woken);
            tickets.extend(flow.ticket.take());
            flow.opened.keep(Err(error.clone()), woken);
            flow.closed.iter().for_each(|closed| closed.keep(Err(error.clone()), woken));
            if !matches!(flow.stage, Stage::Ended(_)) {
                flow.stage = Stage::Ended(error);
            }
        });
        self.watched.insert(handle);
        for ticket in &tickets {
            self.tickets.remove(ticket);
        }
        tickets
    }

    fn change(&mut self, handle: u64, change: impl FnOnce(&mut Flow, &mut Vec<Waker>)) {
        if let Some(flow) = self.flows.get_mut(&handle) {
            self.cost_bytes -= flow.queue.cost_bytes;
            change(flow, &mut self.woken);
            self.cost_bytes += flow.queue.cost_bytes;
        }
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}
