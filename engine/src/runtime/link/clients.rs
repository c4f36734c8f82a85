//! The connections of one node's clients.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;

use arma_roles::most_unread;
use arma_roles::node::{ClientId, Input, Peer, may_send};
use arma_wire::frame::Frame;
use arma_wire::message::Goodbye;
use arma_wire::{ConfigNumber, Message, PublicKey, Role};
use futures_lite::FutureExt as _;

use super::budget::Budget;
use super::connection::Connection;
use super::error::LinkError;
use super::greeting::{serves_client, unlisted};
use super::queue::SendQueue;
use crate::runtime::counters::Cause;
use crate::runtime::refusal::Refusal;
use crate::runtime::signal::Signal;
use crate::runtime::site::Site;

/// A client with this much in the inbox is not read. So a throttle takes hold within a large
/// frame, small ones are still handled in bursts, and no client crowds out the others.
const UNHANDLED_BYTES: usize = 64 << 10;

pub(crate) struct Clients {
    site: Rc<Site>,
    seated: RefCell<BTreeMap<ClientId, Rc<Client>>>,
    /// Has an entry only for listed keys.
    connections_by_key: RefCell<BTreeMap<PublicKey, usize>>,
    last_id: Cell<u64>,
    are_held_back: Cell<bool>,
    pub(super) budget: Budget,
}

#[derive(Default)]
struct Client {
    key: Option<PublicKey>,
    /// It speaks version 1.
    is_old: bool,
    /// The newest config that it has been sent.
    config: Cell<ConfigNumber>,
    queue: RefCell<SendQueue>,
    unhandled_bytes: Cell<usize>,
    is_throttled: Cell<bool>,
    awaits_drain: Cell<bool>,
    /// Once set, nothing more is queued, so the client never sees a gap.
    ending: RefCell<Option<LinkError>>,
    task: Signal,
}

/// A client's right to be connected. Dropping it frees the seat.
pub(super) struct Seat {
    clients: Rc<Clients>,
    client: Rc<Client>,
    id: ClientId,
}

impl Clients {
    pub(crate) fn new(site: Rc<Site>) -> Self {
        let budget = Budget::new(site.limits.partial_frames.bytes());
        let (seated, connections_by_key, last_id, are_held_back) = Default::default();
        Self { site, seated, connections_by_key, last_id, are_held_back, budget }
    }

    pub(super) fn seat(
        self: &Rc<Self>,
        key: Option<PublicKey>,
        config: ConfigNumber,
        is_old: bool,
    ) -> Result<Seat, Refusal> {
        let full = |whose: &str, limit, setting: &str| {
            let reason =
                format!("{whose} has {limit} connections, all that links.{setting} allows");
            Err(Refusal::new(Cause::TooManyConnections, reason))
        };
        let limits = &self.site.limits;
        if self.seated.borrow().len() >= limits.connections.get() {
            return full("this node", limits.connections, "connections");
        }
        if let Some(key) = key {
            let mut by_key = self.connections_by_key.borrow_mut();
            let count = by_key.entry(key).or_default();
            if *count >= limits.connections_per_client.get() {
                return full("this key", limits.connections_per_client, "connections_per_client");
            }
            *count += 1;
        }
        self.last_id.set(self.last_id.get() + 1);
        let id = ClientId(self.last_id.get());
        let client = Rc::new(Client { key, is_old, config: config.into(), ..Client::default() });
        self.seated.borrow_mut().insert(id, client.clone());
        Ok(Seat { clients: self.clone(), client, id })
    }

    /// Sends every client the steps to the site's new config, ahead of all that is said under it.
    pub(crate) fn inform(&self) {
        let (network, mut frames) = (self.site.network(), BTreeMap::new());
        for (id, client) in self.seated.borrow().iter() {
            let known = client.config.replace(network.config_number());
            let encode = || {
                network
                    .steps_to_send(known)
                    .map(|steps| Message::Configs(steps).to_frame())
                    .collect()
            };
            let frames: &Vec<Frame> = frames.entry(known).or_insert_with(encode);
            frames.iter().for_each(|frame| self.send_frame(*id, frame.clone()));
        }
    }

    pub(crate) fn dismiss_revoked(&self) {
        let network = self.site.network();
        for (id, client) in self.seated.borrow().iter() {
            if let Some(key) = client.key.filter(|key| !serves_client(&network, Some(*key))) {
                self.change(*id, |client| {
                    *client.ending.borrow_mut() = Some(unlisted(&network, key).into())
                });
            }
        }
    }

    pub(super) fn dismiss_all(&self) {
        let reason = format!("{} has stopped, as a new config replaces it", self.site.node());
        for id in self.seated.borrow().keys() {
            self.dismiss(*id, Goodbye { transient: true, reason: reason.clone() });
        }
    }

    pub(crate) fn send(&self, id: ClientId, message: &Message) {
        let is_old = || self.seated.borrow().get(&id).is_some_and(|client| client.is_old);
        if matches!(message, Message::Batch(batch) if batch.has_runs()) && is_old() {
            let reason = "the block holds sessions, which a client of release 0.1.0 cannot read; use release 0.2.0 or later";
            return self.dismiss(id, Goodbye { transient: false, reason: reason.to_owned() });
        }
        self.send_frame(id, message.to_frame());
    }

    fn send_frame(&self, id: ClientId, frame: Frame) {
        let mut limit = self.site.limits.client_queue;
        if matches!(self.site.node().role, Role::Assembler(_)) {
            limit = limit.max(most_unread(self.site.signer.borrow().network()));
        }
        self.change(id, |client| {
            if !client.queue.borrow_mut().offer(frame, limit.bytes()) {
                let reason = format!("it left {limit} unread, all that links.client_queue allows");
                client.ending.replace(Some(LinkError::refused(Cause::SlowReader, reason)));
            }
        });
    }

    pub(crate) fn throttle(&self, id: ClientId, is_throttled: bool) {
        self.change(id, |client| client.is_throttled.set(is_throttled));
    }

    pub(crate) fn await_drain(&self, id: ClientId) {
        self.change(id, |client| client.awaits_drain.set(true));
    }

    pub(crate) fn dismiss(&self, id: ClientId, goodbye: Goodbye) {
        self.change(id, |client| *client.ending.borrow_mut() = Some(LinkError::Dismissed(goodbye)));
    }

    /// The node has taken one of this client's messages from its inbox.
    pub(crate) fn handled(&self, id: ClientId, weight_bytes: usize) {
        if let Some(client) = self.seated.borrow().get(&id) {
            let before = client.unhandled_bytes.get();
            client.unhandled_bytes.set(before - weight_bytes);
            if before >= UNHANDLED_BYTES {
                client.task.wake();
            }
        }
    }

    /// Stops reading all clients, or goes on.
    pub(crate) fn hold_back(&self, are_held_back: bool) {
        if self.are_held_back.replace(are_held_back) && !are_held_back {
            self.seated.borrow().values().for_each(|client| client.task.wake());
        }
    }

    fn change(&self, id: ClientId, change: impl FnOnce(&Client)) {
        if let Some(client) = self.seated.borrow().get(&id)
            && client.ending.borrow().is_none()
        {
            change(client);
            client.task.wake();
        }
    }
}

impl Seat {
    pub(super) fn is_admin(&self) -> bool {
        self.client
            .key
            .is_some_and(|key| self.clients.site.network().party_of_admin(&key).is_some())
    }

    pub(super) async fn serve(self, connection: &Connection, address: SocketAddr) {
        let (site, client) = (&self.clients.site, &self.client);
        site.inbox.report(Input::ClientJoined(self.id, client.key));
        let ended = async {
            client.task.until(|| client.ending.borrow().is_some()).await;
            client.ending.take().unwrap_or(LinkError::Closed)
        };
        let ending = ended.or(self.write(connection)).or(self.read(connection)).await;
        client.ending.replace(Some(LinkError::Closed));
        site.inbox.report(Input::ClientLeft(self.id));
        let goodbye = match ending {
            LinkError::Dismissed(goodbye) => goodbye,
            LinkError::Refused(refusal) => {
                site.record(format_args!("the client at {address}"), &refusal);
                refusal.goodbye()
            }
            LinkError::Closed | LinkError::Io(_) => return,
        };
        connection.say_goodbye(&client.queue, goodbye).await;
    }

    async fn read(&self, connection: &Connection) -> LinkError {
        let (Self { clients, client, .. }, from) = (self, Peer::Client(self.id));
        let is_stopped = || client.is_throttled.get() || clients.are_held_back.get();
        loop {
            if is_stopped() {
                connection.park();
            }
            let is_next = || client.unhandled_bytes.get() < UNHANDLED_BYTES;
            client.task.until(|| is_next() && !is_stopped()).await;
            let received = match connection.receive(Some(&clients.budget)).await {
                Ok(received) => received,
                Err(error) => return error,
            };
            if !may_send(from, clients.site.node(), &received.message) {
                return Refusal::forbidden(&received.message).into();
            }
            client.unhandled_bytes.set(client.unhandled_bytes.get() + received.weight_bytes);
            clients.site.inbox.deliver(from, received.message, received.weight_bytes).await;
            if !is_next() {
                // The node's turn comes first, so that its throttle is seen above.
                clients.site.core.pacer.pause().await;
            }
        }
    }

    async fn write(&self, connection: &Connection) -> LinkError {
        let (site, client) = (&self.clients.site, &self.client);
        loop {
            client
                .task
                .until(|| client.awaits_drain.get() || !client.queue.borrow().is_empty())
                .await;
            if let Err(error) = connection.flush(&client.queue, site.limits.frame_timeout).await {
                return error;
            }
            if client.awaits_drain.take() {
                site.inbox.report(Input::Drained(self.id));
            }
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.clients.seated.borrow_mut().remove(&self.id);
        if let Some(key) = self.client.key {
            self.clients.connections_by_key.borrow_mut().entry(key).and_modify(|count| *count -= 1);
        }
    }
}
