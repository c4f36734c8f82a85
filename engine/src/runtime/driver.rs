//! The task that runs one node: a burst of inputs, a poll, the outbox, and then sleep.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use std::time::SystemTime;

use arma_party::folder::store_configs;
use arma_roles::node::{Action, Input, LogId, Node, Outbox, Peer};
use arma_wire::health::Space;
use arma_wire::{Endpoint, Message, Network, Role, Time};
use futures_lite::FutureExt as _;

use super::RunError;
use super::archiving::{Feeding, ROOM_CHECK};
use super::clock::Clock;
use super::inbox::Item;
use super::link::{Clients, Listener};
use super::logs::LogTasks;
use super::mailbox::{Collector, Letter};
use super::offences::{self, Offences};
use super::pacer::ROUND;
use super::routes::Routes;
use super::shared::Process;
use super::site::Site;
use super::sockets;
use super::verifier::Verifiers;
use crate::monitor::{Source as _, Surroundings};
use crate::runtime::reactor::{Timer, sleep};

/// How often a router looks whether a batcher that held it up has caught up.
const CONGESTION_CHECK: Duration = Duration::from_millis(1);
/// How often a consenter looks whether `arma upgrade` has been run on its folder.
const UPGRADE_CHECK: Duration = Duration::from_millis(500);
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// Why a node ends before its process is told to stop.
pub(super) enum Ending {
    /// A config has removed it.
    Retired(String),
    /// A config gives it a key or an address that this host lacks.
    Displaced(RunError),
    Failed(RunError),
}

pub(super) struct Driver<'a> {
    pub(super) process: &'a Process,
    pub(super) listener: Rc<Listener>,
    pub(super) node: Box<dyn Node>,
    pub(super) outbox: Outbox,
    pub(super) clock: Clock,
    pub(super) site: Rc<Site>,
    pub(super) collector: Collector,
    pub(super) routes: Routes,
    pub(super) clients: Rc<Clients>,
    pub(super) verifiers: Verifiers,
    pub(super) offences: Offences,
    pub(super) archive: Option<Feeding>,
    pub(super) logs: &'a BTreeMap<LogId, LogTasks>,
}

impl Driver<'_> {
    /// It may be dropped at any await, as none lies within a turn.
    pub(super) async fn run(&mut self) -> Ending {
        let (mut alarm, mut look_at, mut space) = (Alarm::default(), Time::START, Space::Enough);
        let watched = self.process.disks.of(self.site.node().role);
        loop {
            let began = self.clock.now();
            if std::mem::replace(&mut space, watched.load()) != space {
                self.node.handle(began, Input::Disk(space), &mut self.outbox);
            }
            if self.site.node().role == Role::Consenter {
                self.node.handle(began, Input::Clock(SystemTime::now().into()), &mut self.outbox);
                if began >= look_at && self.process.folder.is_upgraded() {
                    look_at = Time::NEVER;
                    self.node.handle(began, Input::Upgrade, &mut self.outbox);
                } else if began >= look_at {
                    look_at = began + UPGRADE_CHECK;
                }
            }
            if let Some(archive) = &mut self.archive {
                for input in archive.exchange(self.site.network(), &self.node.readings()) {
                    self.node.handle(began, input, &mut self.outbox);
                }
            }
            self.handle_burst();
            let mut due = self.node.poll(self.clock.now(), &mut self.outbox);
            match self.carry_out() {
                Ok(false) => {}
                Ok(true) => due = Time::START,
                Err(ending) => return ending,
            }
            if matches!(self.site.node().role, Role::Router(_)) {
                let is_congested = self.routes.is_congested();
                self.clients.hold_back(is_congested);
                if is_congested {
                    due = due.min(self.clock.now() + CONGESTION_CHECK);
                }
            }
            if self.archive.as_ref().is_some_and(|archive| archive.awaits_room) {
                due = due.min(self.clock.now() + ROOM_CHECK);
            }
            observe(&self.site, &*self.node, &self.collector);
            let (took, pacer) = (self.clock.now().since(began), &self.site.core.pacer);
            pacer.pause().await;
            if took > 2 * ROUND && self.may_have_verified_clients() {
                pacer.stand_back(took).await;
            } else if took > 2 * ROUND {
                pacer.make_way().await;
            }
            poll_fn(|cx| {
                let has_work = self.site.inbox.poll_items(cx).is_ready()
                    || alarm.poll(cx, self.clock.now(), due).is_ready();
                if has_work { Poll::Ready(()) } else { self.collector.poll_letters(cx) }
            })
            .await;
        }
    }

    pub(super) fn stop(&mut self) {
        self.node.handle(self.clock.now(), Input::Stop, &mut self.outbox);
        for action in self.outbox.drain() {
            if let Action::Write(id, ticket, write) = action {
                self.logs[&id].write(ticket, write);
            }
        }
    }

    fn may_have_verified_clients(&self) -> bool {
        matches!(self.site.node().role, Role::Router(_) | Role::Batcher(_))
            && self.site.signer.borrow().network().config().clients.signed
    }

    fn handle_burst(&mut self) {
        let mut now = self.clock.now();
        let end = now + ROUND;
        while now < end {
            let items = [self.site.inbox.take(), self.collector.take().map(Item::Posted)];
            if items.iter().all(Option::is_none) {
                return;
            }
            for item in items.into_iter().flatten() {
                self.handle(now, item);
                now = self.clock.now();
            }
        }
    }

    fn handle(&mut self, now: Time, item: Item) {
        match item {
            Item::Event(input) => self.node.handle(now, input, &mut self.outbox),
            Item::Received(from, message, weight_bytes) => {
                match from {
                    Peer::Client(client) => self.clients.handled(client, weight_bytes),
                    Peer::Node(node) => {
                        let received = Input::Received(node.party, weight_bytes);
                        self.node.handle(now, received, &mut self.outbox);
                    }
                }
                self.handle_unvouched(now, from, message);
            }
            Item::Posted(Letter { from, message, vouched: None, .. }) => {
                self.handle_unvouched(now, Peer::Node(from), message);
            }
            Item::Posted(Letter { from, message, vouched: Some(claims), .. }) => {
                self.node.handle(now, Input::Vouched(claims), &mut self.outbox);
                self.node.handle(now, Input::Message(Peer::Node(from), message), &mut self.outbox);
            }
        }
    }

    fn handle_unvouched(&mut self, now: Time, from: Peer, message: Message) {
        let kept = match from {
            // The way there and back takes longer than one signature does.
            Peer::Node(node) if self.site.inbox.backlog().0 > 0 => {
                self.verifiers.offer(node, message)
            }
            _ => Some(message),
        };
        if let Some(message) = kept {
            self.node.handle(now, Input::Message(from, message), &mut self.outbox);
        }
    }

    /// Says whether the node has been given a new config, and so must be polled again.
    fn carry_out(&mut self) -> Result<bool, Ending> {
        let mut newest: Option<Arc<Network>> = None;
        let log = |id| self.logs.get(&id).expect("a node uses only the logs that `logs_of` names");
        for action in self.outbox.drain() {
            match action {
                Action::Send(Peer::Node(to), message) => self.routes.send(to, message),
                Action::Send(Peer::Client(to), message)
                    if let Some(archive) = self.archive.as_ref().filter(|it| it.client == to) =>
                {
                    archive.send(message)
                }
                Action::AwaitDrain(client)
                    if let Some(archive) =
                        self.archive.as_mut().filter(|it| it.client == client) =>
                {
                    archive.awaits_room = true
                }
                Action::Send(Peer::Client(to), message) => self.clients.send(to, &message),
                Action::Write(id, ticket, write) => log(id).write(ticket, write),
                Action::Read(id, ticket, span) => log(id).read(ticket, span),
                Action::Throttle(client, is_on) => self.clients.throttle(client, is_on),
                Action::Rest(party, span) => self.site.inbox.rest(party, span),
                Action::Blame(party, offence) => {
                    self.offences.note(party, offence, &self.site, &self.process.folder);
                }
                Action::Keep(evidence) => offences::keep(&evidence, &self.process.folder),
                Action::AwaitDrain(client) => self.clients.await_drain(client),
                Action::Dismiss(client, goodbye) => self.clients.dismiss(client, goodbye),
                // It blocks the core for a few syncs, once for each change.
                Action::Adopt(network) => {
                    let stored = store_configs(self.process.folder.dir(), &network);
                    stored.map_err(|error| Ending::Failed(error.into()))?;
                    newest =
                        newest.into_iter().chain([network]).max_by_key(|it| it.config_number());
                }
                Action::Measure(delay) => self.site.delays.borrow_mut().push(delay),
                Action::Retire(farewell) => return Err(Ending::Retired(farewell)),
                Action::Halt(halt) => {
                    return Err(Ending::Failed(RunError::node(self.site.node().role, halt)));
                }
            }
        }
        match newest.filter(|it| it.config_number() > self.site.network().config_number()) {
            Some(network) => self.adopt(network).map(|()| true),
            None => Ok(false),
        }
    }

    /// Puts a stored config in force on the links, and then in the node.
    fn adopt(&mut self, network: Arc<Network>) -> Result<(), Ending> {
        let (node, earlier) = (self.site.node(), self.site.signer.borrow().clone());
        let endpoint = network.endpoint(node);
        let signer = match endpoint.is_some() && !earlier.is_listed_in(&network) {
            true => self.process.folder.take_up_key(&network, node.role),
            false => Ok(earlier.under(network.clone())),
        };
        let signer = signer.map_err(|error| Ending::Displaced(error.into()))?;
        self.site.signer.replace(signer.clone());
        self.listener.adopt().map_err(|error| Ending::Failed(RunError::node(node.role, error)))?;
        let old_address = earlier.network().endpoint(node).map(|old| &old.address);
        if let Some(endpoint) = endpoint.filter(|new| Some(&new.address) != old_address) {
            // Bound to a fixed address it could listen anywhere, and would run beside its copy.
            let old_host = earlier.network().endpoint(node).and_then(Endpoint::host_and_port);
            let hosts = [old_host, endpoint.host_and_port()].map(|it| it.map(|(host, _)| host));
            if self.site.limits.bind.is_some() && hosts[0] != hosts[1] {
                let cause = format!("it has moved to {}; start it there", endpoint.address);
                return Err(Ending::Displaced(RunError::node(node.role, cause)));
            }
            // The two addresses may be names for one port.
            self.listener.stop_listening();
            let socket = sockets::listen(node, &network, &self.site.limits);
            let listening = self.listener.listen(socket.map_err(Ending::Displaced)?);
            listening.map_err(|error| Ending::Failed(RunError::node(node.role, error)))?;
        }
        self.routes.adopt(&earlier);
        self.clients.inform();
        if node.role == Role::Consenter {
            self.process.consenters_config.store(network);
        }
        self.node.handle(self.clock.now(), Input::Adopted(signer), &mut self.outbox);
        // An admin whom the change removes still gets its verdict.
        self.carry_out()?;
        self.clients.dismiss_revoked();
        Ok(())
    }
}

/// A timer that is set again only if it would come too late, or has gone off.
#[derive(Default)]
struct Alarm(Option<(Time, Timer)>);

impl Alarm {
    fn poll(&mut self, cx: &mut Context<'_>, now: Time, due: Time) -> Poll<()> {
        if due <= now {
            return Poll::Ready(());
        }
        if self.0.as_ref().is_some_and(|(at, _)| now < *at && *at <= due) {
            return Poll::Pending;
        }
        let delay = due.since(now).min(LONGEST_SLEEP);
        self.0.insert((now + delay, sleep(delay))).1.poll(cx)
    }
}

/// Copies a node's state to its gauges, after a turn.
fn observe(site: &Site, node: &dyn Node, collector: &Collector) {
    let mut delays = site.delays.borrow_mut();
    let Some(gauges) = site.core.tally.gauges(site.node().role) else { return delays.clear() };
    gauges.delays.record(&mut delays);
    let (signer, (waiting_messages, waiting_bytes)) = (site.signer.borrow(), site.inbox.backlog());
    let network = signer.network();
    let around = Surroundings {
        waiting_bytes,
        waiting_messages: waiting_messages + collector.waiting(),
        parties: network.size(),
        quorum: network.quorum(),
    };
    gauges.set(&node.readings(), &around);
}
