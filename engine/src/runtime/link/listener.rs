//! Accepts a node's connections, greets them, and reads those that come from other nodes.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::os::fd::{FromRawFd as _, IntoRawFd as _};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arma_wire::message::Welcome;
use arma_wire::{Message, NodeId, tls};
use futures_lite::FutureExt as _;
use glommio::net::{TcpListener, TcpStream};
use glommio::timer::sleep;
use rustls::ServerConfig;

use super::clients::{Clients, Seat};
use super::connection::Connection;
use super::error::{LinkError, Refusal};
use super::greeting::{Caller, identify};
use super::lobby::{Lobby, Place};
use crate::node::{Peer, may_send};
use crate::runtime::counters::Cause;
use crate::runtime::signal::{Latch, within};
use crate::runtime::site::Site;

/// The wait when no connection can be taken.
const RETRY: Duration = Duration::from_millis(10);

pub(crate) struct Listener {
    site: Rc<Site>,
    clients: Rc<Clients>,
    tls: Arc<ServerConfig>,
    welcome: Welcome,
    lobby: Rc<Lobby>,
    /// What ends the newest link from each node.
    links: RefCell<BTreeMap<NodeId, Rc<Latch>>>,
}

enum Admitted {
    Node(NodeId),
    Client(Seat),
}

impl Listener {
    pub(crate) fn start(
        socket: std::net::TcpListener,
        site: &Rc<Site>,
        clients: Rc<Clients>,
        welcome: Welcome,
    ) -> Result<(), rustls::Error> {
        let (tls, (lobby, links)) = (tls::listener(site.signer.key())?, Default::default());
        let listener = Rc::new(Self { site: site.clone(), clients, tls, welcome, lobby, links });
        // glommio's own `bind` sets SO_REUSEPORT, which would hide a port that is in use.
        #[expect(unsafe_code, reason = "glommio has no safe way to adopt a listening socket")]
        // SAFETY: the descriptor is an open listening socket, and its owner has just given it up.
        let socket = unsafe { TcpListener::from_raw_fd(socket.into_raw_fd()) };
        site.spawn(listener.accept_all(socket));
        Ok(())
    }

    async fn accept_all(self: Rc<Self>, socket: TcpListener) {
        let capacity = self.site.limits.pending_handshakes.get();
        let mut is_failing = false;
        loop {
            match socket.accept().await {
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
            Ok(Admitted::Node(node)) => {
                drop(place);
                connection.admit_node();
                self.serve_node(&connection, node, address).await;
            }
            Ok(Admitted::Client(seat)) => {
                drop(place);
                connection.admit_client();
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
        let key = connection.open_as_listener(&self.tls).await?;
        let hello = match connection.receive(None).await?.message {
            Message::Hello(hello) => hello,
            other => {
                let reason = format!("it began with {} in place of Hello", other.name());
                return Err(LinkError::refused(Cause::ForbiddenMessage, reason));
            }
        };
        let admitted = match identify(self.site.network(), self.site.node().role, key, &hello)? {
            Caller::Node(node) => Admitted::Node(node),
            Caller::Client(key) => Admitted::Client(self.clients.seat(key)?),
        };
        connection.send(&Message::Welcome(self.welcome)).await?;
        Ok(admitted)
    }

    async fn serve_node(&self, connection: &Connection, node: NodeId, address: SocketAddr) {
        let replaced = Rc::new(Latch::default());
        if let Some(older) = self.links.borrow_mut().insert(node, replaced.clone()) {
            older.set();
        }
        let serve = async {
            if let Err(LinkError::Refused(refusal)) = self.read_node(connection, node).await {
                self.site.record(format_args!("{node} at {address}"), &refusal);
                connection.say_goodbye(&RefCell::default(), refusal.goodbye()).await;
            }
        };
        replaced.wait().or(serve).await;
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
