//! The links between nodes, and all that goes wrong on them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use arma_roles::node::Input;
use arma_wire::message::Version;
use arma_wire::{Message, Network, NodeId, PartyId, Time};

use super::agenda::{Event, Local};
use super::{ProcessId, World};

const LEAST_LATENCY: Duration = Duration::from_micros(200);
const DIAL_TIMEOUT: Duration = Duration::from_millis(40);

/// How the network treats each message.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Weather {
    pub loss: f64,
    pub duplication: f64,
    /// The chance that a message is late, and lets others overtake it.
    pub lateness: f64,
    /// How late it is at most.
    pub delay: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cut {
    /// Messages vanish, and the link looks well.
    Silent,
    /// The link breaks.
    Loud,
}

/// A message between two nodes.
#[derive(Clone, Debug)]
pub struct Sent {
    pub from: NodeId,
    pub to: NodeId,
    pub message: Message,
}

type Picker = Box<dyn FnMut(&Sent) -> bool>;

/// Picks out messages, to keep a copy or to take them off the network.
pub(crate) struct Net {
    pub(crate) picks: Option<Picker>,
    pub(crate) takes: bool,
    pub(crate) caught: Vec<Sent>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Link {
    /// The life of the listener that this link reaches.
    reaches: Option<u32>,
    /// When the dialler last hears about this link. Later news must not overtake that.
    reported: Time,
}

#[derive(Default)]
pub(crate) struct Links {
    pub(crate) weather: Weather,
    /// From one party to another.
    pub(crate) cuts: BTreeMap<(PartyId, PartyId), Cut>,
    /// A party with twins, and a party that sees its second twin in place of the first.
    pub(crate) sees_second: BTreeSet<(PartyId, PartyId)>,
    pub(crate) nets: Vec<Net>,
    /// What each party adds to the time of a message to or from another.
    pub(crate) distances: BTreeMap<PartyId, Duration>,
    /// By listener, then dialler.
    links: Vec<Vec<Link>>,
}

impl Links {
    pub(super) fn grow(&mut self, processes: usize) {
        self.links.resize_with(processes, Vec::new);
        self.links.iter_mut().for_each(|diallers| diallers.resize(processes, Link::default()));
    }
}

impl World {
    /// The time that a message takes when all is well.
    pub(crate) fn latency(&mut self) -> Duration {
        LEAST_LATENCY + self.dice.up_to(4 * LEAST_LATENCY)
    }

    pub(super) fn transmit(&mut self, from: ProcessId, to: NodeId, message: Message) {
        let sent = Sent { from: self.processes[from].node, to, message };
        let Some(listener) = self.route(from, to) else { return };
        if !self.connect(from, listener) {
            return;
        }
        for net in &mut self.links.nets {
            if net.picks.as_mut().is_some_and(|picks| picks(&sent)) {
                net.caught.push(sent.clone());
                if net.takes {
                    return;
                }
            }
        }
        // A party's own nodes are closer, though a full queue drops their messages too.
        let exposure = if sent.from.party == to.party { 0.2 } else { 1.0 };
        let weather = self.links.weather;
        if self.dice.chance(weather.duplication * exposure) {
            let at = self.now + self.latency() + self.dice.skewed(weather.delay);
            self.agenda.add(at, Event::Message(listener, sent.from, sent.message.clone()));
        }
        if self.dice.chance(weather.loss * exposure) {
            return;
        }
        let ends = [sent.from.party, to.party].into_iter().filter(|_| sent.from.party != to.party);
        let distance: Duration = ends.filter_map(|party| self.links.distances.get(&party)).sum();
        let mut at = self.now + self.latency() + distance;
        if self.dice.chance(weather.lateness * exposure) {
            at = at + self.dice.skewed(weather.delay);
        } else {
            let link = &mut self.links.links[listener][from];
            at = at.max(link.reported);
            link.reported = at;
        }
        self.agenda.add(at, Event::Message(listener, sent.from, sent.message));
    }

    /// Delivers a message that a net caught, whatever the state of the links.
    pub(crate) fn redeliver(&mut self, sent: Sent) {
        let listener = self.process_of(sent.to);
        self.agenda.add(self.now, Event::Message(listener, sent.from, sent.message));
    }

    /// The process that `to` means to `from`. `None` if `to`'s party sees `from`'s twin.
    fn route(&self, from: ProcessId, to: NodeId) -> Option<ProcessId> {
        let (party, second) = (self.processes[from].node.party, self.processes[from].second_twin);
        let sees_second = |twins, other| self.links.sees_second.contains(&(twins, other));
        if party == to.party {
            return self.directory.get(&(to, second)).copied();
        }
        let listener = self.directory.get(&(to, sees_second(to.party, party))).copied();
        listener.filter(|_| second == sees_second(party, to.party))
    }

    /// Whether the link carries a message now. Tells the dialler what it would notice.
    fn connect(&mut self, from: ProcessId, to: ProcessId) -> bool {
        let (listener, link) = (&self.processes[to], self.links.links[to][from]);
        let [ours, theirs] = [from, to].map(|id| self.processes[id].signer.network());
        let Some(dialled) = ours.endpoint(listener.node) else { return false };
        let is_there =
            theirs.endpoint(listener.node).is_none_or(|own| own.address == dialled.address);
        let cut = self.links.cuts.get(&(self.processes[from].node.party, listener.node.party));
        let silent = cut == Some(&Cut::Silent) || listener.powered_off;
        let life = (cut.is_none() && is_there && listener.is_listening()).then_some(listener.life);
        match (link.reaches, life) {
            (Some(reached), Some(life))
                if reached == life
                    && [ours, theirs].iter().all(|it| self.lists(it, [from, to])) =>
            {
                return true;
            }
            (Some(_), _) if silent => {}
            (Some(_), _) => self.report(from, to, None, Duration::ZERO),
            (None, Some(_)) => {
                let is_welcome = self.greet(from, to);
                self.report(from, to, life.filter(|_| is_welcome), Duration::ZERO);
                return is_welcome;
            }
            // A dial is under way.
            (None, None) if link.reported > self.now => {}
            (None, None) if silent => self.report(from, to, None, DIAL_TIMEOUT),
            (None, None) => self.report(from, to, None, Duration::ZERO),
        }
        false
    }

    /// The end that knows fewer configs learns the others'. Says whether the newest lists both keys.
    fn greet(&mut self, from: ProcessId, to: ProcessId) -> bool {
        let mut ends = [from, to].map(|id| (id, self.processes[id].signer.network().clone()));
        ends.sort_by_key(|(_, network)| network.config_number());
        let [(lagging, known), (_, newest)] = ends;
        let is_welcome = self.lists(&newest, [from, to]);
        if known.config_number() < newest.config_number() {
            let at = self.now + self.latency();
            self.add_local(at, lagging, Local::Input(Input::Learned(newest)));
        }
        is_welcome
    }

    fn lists(&self, network: &Network, ends: [ProcessId; 2]) -> bool {
        ends.iter().all(|id| self.processes[*id].signer.is_listed_in(network))
    }

    fn report(&mut self, from: ProcessId, to: ProcessId, reaches: Option<u32>, wait: Duration) {
        let at = (self.now + wait + self.latency()).max(self.links.links[to][from].reported);
        self.links.links[to][from] = Link { reaches, reported: at };
        let node = self.processes[to].node;
        let news = if reaches.is_some() {
            Input::LinkUp(node, Version::NEWEST)
        } else {
            Input::LinkDown(node)
        };
        self.add_local(at, from, Local::Input(news));
    }

    /// A process that has moved on from the `earlier` config ends the links from nodes whose key or
    /// address has changed since.
    pub(super) fn end_outdated_links(&mut self, id: ProcessId, earlier: &Network) {
        let network = self.processes[id].signer.network().clone();
        for other in 0..self.processes.len() {
            let node = self.processes[other].node;
            if self.links.links[id][other].reaches.is_some()
                && earlier.endpoint(node) != network.endpoint(node)
            {
                self.report(other, id, None, Duration::ZERO);
            }
        }
    }

    /// Ends a stopped process's links. Unless its power failed, its host tells the diallers.
    pub(super) fn end_links(&mut self, id: ProcessId) {
        for other in 0..self.processes.len() {
            self.links.links[other][id] = Link::default();
            if self.links.links[id][other].reaches.is_some() && !self.processes[id].powered_off {
                self.report(other, id, None, Duration::ZERO);
            }
        }
    }
}
