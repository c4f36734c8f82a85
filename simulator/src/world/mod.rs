//! Processes, links and clients, moved forward one event at a time.

mod agenda;
mod clocks;
mod conduct;
mod configs;
mod cpu;
mod faults;
mod links;
mod liveness;
mod log;
mod observe;
mod process;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arma_roles::Settings;
use arma_roles::node::{Input, Peer, may_send};
use arma_wire::{Message, Network, NodeId, PartyId, Time};

use agenda::Agenda;
pub(crate) use agenda::{Event, Local};
pub(crate) use configs::signer_in;
pub use cpu::Costs;
pub use faults::Target;
use links::Links;
pub(crate) use links::{Cut, Net};
pub use links::{Sent, Weather};
use process::Process;
pub(crate) use process::Tripwire;

use crate::Setup;
use crate::byzantine::{Behaviour, Hijack};
use crate::check::{Checks, Fault, Verdict};
use crate::client::{Connection, Reader, Submitter};
use crate::client::{Crowd, Holders};
use crate::dice::Dice;
use crate::trace::{Brief, Trace};

/// How many messages a frozen process's sockets hold before they are full.
const SOCKET_MESSAGES: usize = 128;

pub(crate) type ProcessId = usize;

pub(crate) struct World {
    /// The newest config that any node has stored.
    pub(crate) network: Arc<Network>,
    pub(crate) now: Time,
    pub(crate) dice: Dice,
    pub(crate) agenda: Agenda,
    pub(crate) trace: Trace,
    pub(crate) checks: Checks,
    pub(crate) links: Links,
    /// Each node is a process of its own.
    pub(crate) processes: Vec<Process>,
    /// By node, and whether it is the second twin.
    pub(crate) directory: BTreeMap<(NodeId, bool), ProcessId>,
    pub(crate) connections: Vec<Connection>,
    pub(crate) submitter: Submitter,
    pub(crate) readers: Vec<Reader>,
    pub(crate) crowd: Crowd,
    pub(crate) holders: Holders,
    clocks: clocks::Clocks,
    pub(crate) events: u64,
    costs: Option<Costs>,
    settings: Settings,
    segment_bytes: u64,
    packs_from_bytes: u64,
    behaviours: BTreeMap<PartyId, Box<dyn Behaviour>>,
}

impl World {
    pub(crate) fn new(setup: Setup) -> Self {
        let (network, dice) = (Arc::new(setup.network()), Dice::new(setup.seed));
        let mut checks = Checks::new(&network);
        for party in setup.behaviours.keys().chain(&setup.twins) {
            checks.blame(*party, Fault::Byzantine);
        }
        let mut world = Self {
            network,
            now: Time::START,
            dice,
            agenda: Agenda::default(),
            trace: Trace::new(setup.traced),
            checks,
            links: Links::default(),
            processes: Vec::new(),
            directory: BTreeMap::new(),
            connections: Vec::new(),
            submitter: Submitter::default(),
            readers: Vec::new(),
            crowd: Crowd::default(),
            holders: Holders::default(),
            clocks: Default::default(),
            events: 0,
            costs: setup.costs,
            settings: setup.settings,
            segment_bytes: setup.segment_bytes,
            packs_from_bytes: setup.packs_from_bytes,
            behaviours: setup.behaviours,
        };
        for (node, _) in world.network.clone().config().nodes() {
            world.install(node, setup.twins.contains(&node.party));
        }
        world.shuffle_twins();
        world.restart(Target::Everyone, Duration::ZERO);
        world.agenda.add(Time::START, Event::ByzantineTick);
        world
    }

    /// The node's process, or its first twin's.
    pub(crate) fn process_of(&self, node: NodeId) -> ProcessId {
        self.directory[&(node, false)]
    }

    pub(crate) fn run_for(&mut self, span: Duration) -> Verdict {
        self.run_until(span, |_| false).map(drop)
    }

    /// Stops at the first event after which `done` holds. Says whether that came within `limit`.
    pub(crate) fn run_until(
        &mut self,
        limit: Duration,
        mut done: impl FnMut(&Self) -> bool,
    ) -> Result<bool, String> {
        let end = self.now + limit;
        while !done(self) {
            if !self.step(end)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Carries out the next event, or moves on to `end` if there is none until then.
    pub(crate) fn step(&mut self, end: Time) -> Result<bool, String> {
        let Some((at, event)) = self.agenda.next_until(end) else {
            self.now = end;
            return Ok(false);
        };
        self.now = at;
        self.events += 1;
        self.trace.mix(at.since(Time::START).as_nanos() as u64);
        self.happen(event)?;
        self.check_times().map(|()| true)
    }

    fn happen(&mut self, event: Event) -> Verdict {
        if let Event::Message(id, ..) | Event::Local(id, ..) = event {
            self.trace.mix(id as u64);
            if let Some(waiting) = &mut self.processes[id].frozen {
                if waiting.len() < SOCKET_MESSAGES || matches!(event, Event::Local(..)) {
                    waiting.push(event);
                }
                return Ok(());
            }
            return self.wait_for_cpu(id, event).map_or(Ok(()), |event| self.carry(event));
        }
        self.carry(event)
    }

    fn carry(&mut self, event: Event) -> Verdict {
        let Some(event) = self.hold_if_resting(event) else { return Ok(()) };
        match event {
            Event::Message(id, from, message) => {
                if from.party != self.processes[id].node.party {
                    self.spend_on_link(id, &message);
                    self.note_received(id, from.party, &message);
                }
                return self.give(id, Input::Message(Peer::Node(from), message));
            }
            Event::Local(id, life, _) if self.processes[id].life != life => {}
            Event::Local(id, _, Local::Input(input)) => return self.give(id, input),
            Event::Local(_, _, Local::FromClient(id, input)) => {
                return self.read_client(id, Some(input));
            }
            Event::Local(_, _, Local::Unthrottled(id)) => return self.read_client(id, None),
            Event::Local(id, _, Local::Wake) => return self.wake(id),
            Event::Local(id, _, Local::Disk(log)) => return self.advance_log(id, log),
            Event::Restart(id) => return self.boot(id),
            Event::ToClient(id, message) => return self.client_hears(id, message),
            Event::CpuFree(id) => return self.take_burst(id),
            Event::Local(id, _, Local::ReadClock) => {
                return self.give(id, self.clock_input(self.processes[id].node.party));
            }
            Event::HoldersTick => self.tick_holders(),
            Event::Release(id, to, message) if self.processes[id].is_listening() => {
                return self.send(id, to, message);
            }
            Event::Release(..) => {}
            Event::RestEnds(id, party) => self.end_rest(id, party),
            Event::Resend => self.resend(),
            Event::CrowdTick => self.tick_crowd(),
            Event::Reconnect(reader) => self.reconnect(reader),
            Event::ByzantineTick => return self.tick_behaviours(),
        }
        Ok(())
    }

    pub(crate) fn add_local(&mut self, at: Time, id: ProcessId, local: Local) {
        self.agenda.add(at, Event::Local(id, self.processes[id].life, local));
    }

    /// Gives a node an input, past its party's behaviour.
    pub(crate) fn give(&mut self, id: ProcessId, input: Input) -> Verdict {
        if !self.processes[id].is_listening() {
            return Ok(());
        }
        let (node, mark) = (self.processes[id].node, self.processes[id].mark());
        let Input::Message(from, message) = input else {
            if !matches!(input, Input::Read(..) | Input::Learned(_)) {
                self.trace.line(self.now, format_args!("{node}{mark}: {input:?}"));
            }
            return self.handle(id, input);
        };
        match from {
            Peer::Node(from) => self
                .trace
                .line(self.now, format_args!("{node}{mark} <- {from}: {}", Brief(&message))),
            Peer::Client(from) => self.trace.line(
                self.now,
                format_args!("{node}{mark} <- client {}: {}", from.0, Brief(&message)),
            ),
        }
        let heard = match self.behaviours.contains_key(&node.party) {
            true => self.hijack(id, |behaviour, node| behaviour.hears(node, from, message))?,
            false => Some(message),
        };
        heard.map_or(Ok(()), |message| self.handle(id, Input::Message(from, message)))
    }

    /// Sends what a node said to another, past its party's behaviour.
    fn say(&mut self, id: ProcessId, to: NodeId, message: Message) -> Verdict {
        let from = self.processes[id].node;
        if !may_send(Peer::Node(from), to, &message) || !self.directory.contains_key(&(to, false)) {
            return Err(format!("{from} may not send {} to {to}", Brief(&message)));
        }
        let said = match self.behaviours.contains_key(&from.party) {
            true => self.hijack(id, |behaviour, node| behaviour.says(node, to, message))?,
            false => Some(message),
        };
        said.map_or(Ok(()), |message| self.send(id, to, message))
    }

    fn send(&mut self, id: ProcessId, to: NodeId, message: Message) -> Verdict {
        if may_send(Peer::Node(self.processes[id].node), to, &message) {
            self.observe_message(id, &message)?;
            if to.party != self.processes[id].node.party {
                self.spend_on_link(id, &message);
            }
            self.transmit(id, to, message);
        }
        Ok(())
    }

    fn hijack(
        &mut self,
        id: ProcessId,
        act: impl FnOnce(&mut dyn Behaviour, &mut Hijack) -> Option<Message>,
    ) -> Result<Option<Message>, String> {
        let signer = &self.processes[id].signer;
        let Some(behaviour) = self.behaviours.get_mut(&signer.party()) else { return Ok(None) };
        let (ledger, dice) = (&self.checks.ledger, &mut self.dice);
        let (sends, later, feeds) = Default::default();
        let mut node = Hijack { now: self.now, signer, ledger, dice, sends, later, feeds };
        let passed = act(behaviour.as_mut(), &mut node);
        let Hijack { sends, later, feeds, .. } = node;
        for (delay, to, message) in later {
            self.agenda.add(self.now + delay, Event::Release(id, to, message));
        }
        for (to, message) in sends {
            self.send(id, to, message)?;
        }
        for (from, message) in feeds {
            self.agenda.add(self.now, Event::Message(id, from, message));
        }
        Ok(passed)
    }

    fn tick_behaviours(&mut self) -> Verdict {
        for id in 0..self.processes.len() {
            if self.processes[id].is_listening() && self.processes[id].frozen.is_none() {
                self.hijack(id, |behaviour, node| {
                    behaviour.tick(node);
                    None
                })?;
            }
        }
        if !self.behaviours.is_empty() {
            let pause = match self.behaviours.values().any(|it| it.ticks_each_millisecond()) {
                true => Duration::from_millis(1),
                false => self.network.config().timeouts.forward / 3,
            };
            self.agenda.add(self.now + pause, Event::ByzantineTick);
        }
        Ok(())
    }
}
