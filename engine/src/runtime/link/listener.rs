//! Accepts a node's connections, greets them, and reads those that come from other nodes.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arma_roles::node::{Input, Peer, may_send};
use arma_wire::message::Version;
use arma_wire::message::{AskConfigs, Hello, Welcome};
use arma_wire::{Endpoint, Message, Network, NodeId, PublicKey, tls};
use futures_lite::FutureExt as _;
use rustls::ServerConfig;
use socket2::Socket;

use super::clients::{Clients, Seat};
use super::connection::Connection;
use super::error::LinkError;
use super::greeting::{self, Caller, identify};
use super::lobby::{Lobby, Place};
use crate::runtime::counters::Cause;
use crate::runtime::reactor::{TcpListener, TcpStream, sleep, within};
use crate::runtime::refusal::Refusal;
use crate::runtime::signal::Latch;
use crate::runtime::site::Site;

/// The wait when no connection can be taken.
const RETRY: Duration = Duration::from_millis(10);

pub(crate) struct Listener {
    site: Rc<Site>,
    clients: Rc<Clients>,
    tls: RefCell<Arc<ServerConfig>>,
    /// A second handle on each listening socket, and what ends the task that has the first.
    sockets: RefCell<Vec<(Socket, Rc<Latch>)>>,
    welcome: Welcome,
    lobby: Rc<Lobby>,
    /// The newest from each node.
    links: RefCell<BTreeMap<NodeId, Inbound>>,
}

/// How a node was listed when it greeted, and what ends its link.
type Inbound = (Option<Endpoint>, Rc<Latch>);

enum Admitted {
    Node(NodeId, Rc<Latch>),
    Client(Seat),
}

impl Listener {
    pub(crate) fn new(
        site: &Rc<Site>,
        clients: Rc<Clients>,
        welcome: Welcome,
    ) -> Result<Rc<Self>, rustls::Error> {
        let tls = tls::listener(site.signer.borrow().key())?.into();
        let (sockets, lobby, links) = Default::default();
        Ok(Rc::new(Self { site: site.clone(), clients, tls, sockets, welcome, lobby, links }))
    }

    pub(crate) fn listen(self: &Rc<Self>, sockets: Vec<std::net::TcpListener>) -> io::Result<()> {
        sockets.into_iter().try_for_each(|socket| self.listen_on(socket))
    }

    fn listen_on(self: &Rc<Self>, socket: std::net::TcpListener) -> io::Result<()> {
        let closed = Rc::new(Latch::default());
        self.sockets.borrow_mut().push((socket.try_clone()?.into(), closed.clone()));
        let socket = TcpListener::adopt(socket)?;
        self.site.spawn(self.clone().accept_all(socket, closed));
        Ok(())
    }

    /// Frees the port at once, which closing would do only after the accepting task's next turn.
    pub(crate) fn stop_listening(&self) {
        for (socket, closed) in self.sockets.take() {
            closed.set();
            // It fails only for a socket that no longer listens.
            socket.shutdown(Shutdown::Read).ok();
        }
    }

    /// Takes up the site's new key, and ends the links from nodes whose key or address has changed.
    /// One that has moved, and does not know it, can be told only in its next greeting.
    pub(crate) fn adopt(&self) -> Result<(), rustls::Error> {
        self.tls.replace(tls::listener(self.site.signer.borrow().key())?);
        let network = self.site.network();
        self.end_links(|node, greeted| network.endpoint(node) != greeted);
        Ok(())
    }

    /// The node has ended, and its process goes on.
    pub(crate) fn close(&self) {
        self.stop_listening();
        self.lobby.evict_all();
        self.end_links(|_, _| true);
        self.clients.dismiss_all();
    }

    fn end_links(&self, must_end: impl Fn(NodeId, Option<&Endpoint>) -> bool) {
        let mut links = self.links.borrow_mut();
        let ending = links.extract_if(.., |node, (greeted, _)| must_end(*node, greeted.as_ref()));
        ending.for_each(|(_, (_, ended))| ended.set());
    }

    async fn accept_all(self: Rc<Self>, socket: TcpListener, closed: Rc<Latch>) {
        let capacity = self.site.limits.pending_handshakes.get();
        let mut is_failing = false;
        loop {
            match socket.accept().await {
                _ if closed.is_set() => return,
                Ok(tcp) => {
                    is_failing = false;
                    while !self.lobby.make_room(capacity, Instant::now()) {
                        sleep(RETRY).await;
                    }
                    self.site.spawn(self.clone().serve(tcp, self.lobby.enter(Instant::now())));
                    self.site.core.pacer.pause().await;
                }
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        let role = self.site.node().role;
                        tracing::warn!("{role} cannot accept a connection: {error}");
                    }
                    // Most likely the process is out of descriptors, and this frees one.
                    self.lobby.make_room(1, Instant::now());
                    sleep(RETRY).await;
                }
            }
        }
    }

    async fn serve(self: Rc<Self>, tcp: TcpStream, place: Place) {
        // These fail only if the caller is gone already.
        let Ok(address) = tcp.peer_addr() else { return };
        let Ok(mut connection) = Connection::new(tcp, self.site.clone()) else { return };
        let timeout = self.site.limits.handshake_timeout;
        let greeted = async {
            within(timeout, self.greet(&connection)).await.unwrap_or_else(|| {
                let reason = format!("it did not say who it is within {timeout:?}");
                Err(LinkError::refused(Cause::HandshakeTimeout, reason))
            })
        };
        let evicted = async {
            place.evicted.wait().await;
            let reason = "it had not said who it is, and a newer connection needed its place";
            Err(LinkError::refused(Cause::HandshakeEvicted, reason))
        };
        match greeted.or(evicted).await {
            Ok(Admitted::Node(node, ended)) => {
                place.leave_welcomed(Instant::now());
                connection.admit_node();
                ended.wait().or(self.serve_node(&connection, node, address)).await;
            }
            Ok(Admitted::Client(seat)) => {
                place.leave_welcomed(Instant::now());
                connection.admit_client(seat.is_admin());
                seat.serve(&connection, address).await;
            }
            Err(LinkError::Refused(refusal)) => {
                self.site.record(address, &refusal);
                let queue = RefCell::default();
                connection.say_goodbye(&queue, refusal.goodbye()).or(place.evicted.wait()).await;
            }
            Err(_) => {}
        }
    }

    async fn greet(&self, connection: &Connection) -> Result<Admitted, LinkError> {
        let tls = self.tls.borrow().clone();
        let key = connection.open_as_listener(&tls).await?;
        let hello = match connection.receive(None).await?.message {
            Message::Hello(hello) => hello,
            other => {
                let reason = format!("it began with {} in place of Hello", other.name());
                return Err(LinkError::refused(Cause::ForbiddenMessage, reason));
            }
        };
        greeting::check_hello(&self.site.network(), &hello)?;
        let network = self.exchange_configs(connection, key, &hello).await?;
        // Nothing is awaited between these two steps, so a new config finds the link in its place.
        let admitted = match identify(&network, self.site.node().role, key, &hello)? {
            Caller::Node(node) => {
                let greeted = network.endpoint(node).cloned();
                let ended = Rc::new(Latch::default());
                let older = self.links.borrow_mut().insert(node, (greeted, ended.clone()));
                older.into_iter().for_each(|(_, older)| older.set());
                Admitted::Node(node, ended)
            }
            Caller::Client(key) => {
                let is_old = hello.version == Version::V1.number();
                Admitted::Client(self.clients.seat(key, network.config_number(), is_old)?)
            }
        };
        connection.send(&Message::Welcome(self.welcome)).await?;
        Ok(admitted)
    }

    /// Gives the newest config that this end then knows. A listed caller knows that one too.
    async fn exchange_configs(
        &self,
        connection: &Connection,
        key: Option<PublicKey>,
        hello: &Hello,
    ) -> Result<Arc<Network>, LinkError> {
        let mut network = self.site.network();
        if hello.config > network.config_number() && hello.node.is_some() && key.is_some() {
            connection
                .send(&Message::AskConfigs(AskConfigs { known: network.config_number() }))
                .await?;
            connection.expect_configs();
            while network.config_number() < hello.config {
                // The caller may yet turn out to be a stranger, so its memory is rationed.
                network = match connection.receive(Some(&self.clients.budget)).await?.message {
                    Message::Configs(steps) => greeting::take_configs(&network, &steps)?,
                    other => return Err(Refusal::forbidden(&other).into()),
                };
            }
            self.site.inbox.report(Input::Learned(network.clone()));
        }
        let mut known = hello.config;
        loop {
            network = std::cmp::max_by_key(network, self.site.network(), |it| it.config_number());
            let may_know =
                key.map_or(!network.config().clients.tls, |key| network.has_listed(&key));
            if known >= network.config_number() || !may_know {
                return Ok(network);
            }
            greeting::give_configs(connection, &network, known).await?;
            known = network.config_number();
        }
    }

    async fn serve_node(&self, connection: &Connection, node: NodeId, address: SocketAddr) {
        if let Err(LinkError::Refused(refusal)) = self.read_node(connection, node).await {
            self.site.record(format_args!("{node} at {address}"), &refusal);
            connection.say_goodbye(&RefCell::default(), refusal.goodbye()).await;
        }
    }

    async fn read_node(
        &self,
        connection: &Connection,
        node: NodeId,
    ) -> Result<Infallible, LinkError> {
        let from = Peer::Node(node);
        loop {
            let received = connection.receive(None).await?;
            if !may_send(from, self.site.node(), &received.message) {
                return Err(Refusal::forbidden(&received.message).into());
            }
            self.site.inbox.deliver(from, received.message, received.weight_bytes).await;
        }
    }
}
