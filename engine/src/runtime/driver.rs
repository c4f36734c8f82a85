//! The task that runs one node: a burst of inputs, a poll, the outbox, and then sleep.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use arma_wire::{Message, Role, Time};
use futures_lite::FutureExt as _;
use glommio::timer::Timer;

use super::inbox::Item;
use super::link::Clients;
use super::logs::LogTasks;
use super::mailbox::{Collector, Letter};
use super::pacer::ROUND;
use super::routes::Routes;
use super::site::Site;
use super::verifier::Verifiers;
use crate::node::{Action, Halt, Input, LogId, Node, Outbox, Peer};

/// How often a router looks whether a batcher that held it up has caught up.
const CONGESTION_CHECK: Duration = Duration::from_millis(1);
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(super) struct Clock(pub(super) Instant);

impl Clock {
    pub(super) fn now(self) -> Time {
        Time::START + self.0.elapsed()
    }
}

pub(super) struct Driver<'a> {
    pub(super) node: Box<dyn Node>,
    pub(super) outbox: Outbox,
    pub(super) clock: Clock,
    pub(super) site: Rc<Site>,
    pub(super) collector: Collector,
    pub(super) routes: Routes,
    pub(super) clients: Rc<Clients>,
    pub(super) verifiers: Verifiers,
    pub(super) logs: &'a BTreeMap<LogId, LogTasks>,
}

impl Driver<'_> {
    /// Ends only if the node halts. It may be dropped at any await, as none lies within a turn.
    pub(super) async fn run(mut self) -> Halt {
        let mut alarm = Alarm::default();
        loop {
            let began = self.clock.now();
            self.handle_burst();
            let mut due = self.node.poll(self.clock.now(), &mut self.outbox);
            if let Err(halt) = self.carry_out() {
                return halt;
            }
            if matches!(self.site.node().role, Role::Router(_)) {
                let is_congested = self.routes.is_congested();
                self.clients.hold_back(is_congested);
                if is_congested {
                    due = due.min(self.clock.now() + CONGESTION_CHECK);
                }
            }
            super::counters::observe(&self.site, &*self.node, &self.collector);
            let was_long = self.clock.now().since(began) > 2 * ROUND;
            self.site.core.pacer.pause().await;
            if was_long {
                self.site.core.pacer.make_way().await;
            }
            poll_fn(|cx| {
                let has_work = self.site.inbox.poll_items(cx).is_ready()
                    || alarm.poll(cx, self.clock.now(), due).is_ready();
                if has_work { Poll::Ready(()) } else { self.collector.poll_letters(cx) }
            })
            .await;
            self.collector.stay_awake();
        }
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
                if let Peer::Client(client) = from {
                    self.clients.handled(client, weight_bytes);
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
            Peer::Node(node) => self.verifiers.offer(node, message),
            Peer::Client(_) => Some(message),
        };
        if let Some(message) = kept {
            self.node.handle(now, Input::Message(from, message), &mut self.outbox);
        }
    }

    fn carry_out(&mut self) -> Result<(), Halt> {
        let log = |id| self.logs.get(&id).expect("a node uses only the logs that `logs_of` names");
        for action in self.outbox.drain() {
            match action {
                Action::Send(Peer::Node(to), message) => self.routes.send(to, message),
                Action::Send(Peer::Client(to), message) => self.clients.send(to, &message),
                Action::Write(id, ticket, write) => log(id).write(ticket, write),
                Action::Read(id, ticket, span) => log(id).read(ticket, span),
                Action::Throttle(client, is_on) => self.clients.throttle(client, is_on),
                Action::AwaitDrain(client) => self.clients.await_drain(client),
                Action::Dismiss(client, goodbye) => self.clients.dismiss(client, goodbye),
                Action::Halt(halt) => return Err(halt),
            }
        }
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
        self.0.insert((now + delay, Timer::new(delay))).1.poll(cx).map(drop)
    }
}
