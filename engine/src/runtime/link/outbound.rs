//! The link that takes one node's messages to a node in another process.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use arma_roles::node::Input;
use arma_wire::message::{Hello, Version};
use arma_wire::{Endpoint, Message, NodeId, tls};
use futures_lite::FutureExt as _;

use super::connection::Connection;
use super::error::LinkError;
use super::greeting;
use super::queue::SendQueue;
use crate::runtime::counters::{Cause, Count};
use crate::runtime::reactor::{TcpStream, sleep, within};
use crate::runtime::refusal::Refusal;
use crate::runtime::signal::{Latch, Signal};
use crate::runtime::site::Site;

const REDIAL: Duration = Duration::from_millis(50);
/// A refusal lasts until someone changes a file, and each try costs both ends a handshake.
const REDIAL_AFTER_REFUSAL: Duration = Duration::from_secs(1);
/// A fresh try finds a healed network sooner than TCP's ever rarer repeats do.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Outbound {
    site: Rc<Site>,
    to: NodeId,
    endpoint: Endpoint,
    queue: RefCell<SendQueue>,
    task: Signal,
    closed: Latch,
}

impl Outbound {
    pub(crate) fn start(site: &Rc<Site>, to: NodeId, endpoint: Endpoint) -> Rc<Self> {
        let (queue, task, closed) = Default::default();
        let link = Rc::new(Self { site: site.clone(), to, endpoint, queue, task, closed });
        let own = link.clone();
        site.spawn(async move { own.closed.wait().or(own.run()).await });
        link
    }

    pub(crate) fn close(&self) {
        self.closed.set();
    }

    pub(crate) fn send(&self, message: &Message) {
        if self.queue.borrow_mut().offer(message.to_frame(), self.site.limits.node_queue.bytes()) {
            self.task.wake();
        } else {
            self.site.core.count(Count::DroppedMessages, 1);
        }
    }

    async fn run(&self) {
        let (site, to) = (&self.site, self.to);
        let (role, address) = (site.node().role, &self.endpoint.address);
        // Logs tell of changes, and not of each try.
        let mut logged = None;
        loop {
            self.has_messages().await;
            let (error, was_up) = match self.dial_newest().await {
                Ok((connection, version)) => {
                    if logged.take().is_some() {
                        tracing::info!("{role} reached {to}");
                    }
                    site.inbox.report(Input::LinkUp(to, version));
                    (Self::watch(&connection).or(self.write(&connection)).await, true)
                }
                Err(error) => (error, false),
            };
            site.core.count(Count::DroppedMessages, self.queue.borrow_mut().clear());
            site.inbox.report(Input::LinkDown(to));
            let is_refusal = match &error {
                LinkError::Refused(refusal) => !refusal.goodbye().transient,
                LinkError::Dismissed(goodbye) => !goodbye.transient,
                LinkError::Closed | LinkError::Io(_) => false,
            };
            if logged.replace(is_refusal) != Some(is_refusal) {
                let what = if was_up { "lost its link to" } else { "cannot reach" };
                if is_refusal {
                    tracing::warn!("{role} {what} {to} at {address}: {error}");
                } else {
                    tracing::info!("{role} {what} {to} at {address}: {error}");
                }
            }
            sleep(if is_refusal { REDIAL_AFTER_REFUSAL } else { REDIAL }).await;
        }
    }

    async fn has_messages(&self) {
        self.task.until(|| !self.queue.borrow().is_empty()).await;
    }

    /// Speaks the newest version that the other node does.
    async fn dial_newest(&self) -> Result<(Connection, Version), LinkError> {
        match self.dial(Version::NEWEST).await {
            Err(LinkError::Dismissed(goodbye)) if goodbye.refuses_version() => {
                Ok((self.dial(Version::V1).await?, Version::V1))
            }
            dialled => Ok((dialled?, Version::NEWEST)),
        }
    }

    async fn dial(&self, version: Version) -> Result<Connection, LinkError> {
        let timeout = self.site.limits.handshake_timeout;
        let dial = async {
            let connection = Connection::new(self.connect().await?, self.site.clone())?;
            self.greet(&connection, version).await?;
            Ok(connection)
        };
        // Boxed, so that a link which is up does not carry a handshake's memory.
        let dialled = within(timeout, Box::pin(dial)).await;
        dialled.unwrap_or_else(|| Err(LinkError::Io(format!("no greeting within {timeout:?}"))))
    }

    async fn connect(&self) -> Result<TcpStream, LinkError> {
        let mut failure = LinkError::Io("the name has no address".to_owned());
        let (host, port) = self.endpoint.host_and_port().ok_or_else(|| failure.clone())?;
        for ip in self.site.core.resolver.resolve(host).await.map_err(LinkError::Io)? {
            let address = SocketAddr::new(ip, port);
            failure = match within(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
                // Dialling a local port that nobody listens on can connect a socket to itself,
                // which would then keep that port from its node.
                Some(Ok(tcp)) if tcp.local_addr().is_ok_and(|own| own == address) => {
                    socket2::SockRef::from(&*tcp).set_linger(Some(Duration::ZERO))?;
                    LinkError::Io("nothing listens there".to_owned())
                }
                Some(Ok(tcp)) => return Ok(tcp),
                Some(Err(error)) => error.into(),
                None => LinkError::Io(format!("no answer within {CONNECT_TIMEOUT:?}")),
            };
        }
        Err(failure)
    }

    async fn greet(&self, connection: &Connection, version: Version) -> Result<(), LinkError> {
        let config = tls::open_dialler(self.site.signer.borrow().key());
        let mut network = self.site.network();
        let key = connection.open_as_dialler(config.map_err(LinkError::tls)?).await?;
        let (node, config) = (Some(self.site.node()), network.config_number());
        let hello = Hello { version: version.number(), network: network.id(), node, config };
        connection.send(&Message::Hello(hello)).await?;
        connection.expect_configs();
        let was_listed = network.has_listed(&key);
        let mut may_ask = was_listed;
        loop {
            match connection.receive(None).await?.message {
                Message::Configs(steps) => {
                    network = greeting::take_configs(&network, &steps)?;
                    self.site.inbox.report(Input::Learned(network.clone()));
                }
                Message::AskConfigs(ask) if std::mem::take(&mut may_ask) => {
                    greeting::give_configs(connection, &network, ask.known).await?;
                }
                Message::Welcome(_) if network.node_with(&key) == Some(self.to) => return Ok(()),
                Message::Welcome(_) | Message::AskConfigs(_) => {
                    let config = network.config_number();
                    let reason =
                        format!("the node there has another key than config {config} gives it");
                    let is_rotating = was_listed && network.node_with(&key).is_none();
                    return Err(Refusal::new(Cause::UnknownKey, reason)
                        .passing_if(is_rotating)
                        .into());
                }
                other => return Err(Self::ended_by(other)),
            }
        }
    }

    /// Nothing more should come, but reading shows at once when the other process dies.
    async fn watch(connection: &Connection) -> LinkError {
        connection.receive(None).await.map_or_else(|error| error, |it| Self::ended_by(it.message))
    }

    fn ended_by(message: Message) -> LinkError {
        match message {
            Message::Goodbye(goodbye) => LinkError::Dismissed(goodbye),
            other => Refusal::forbidden(&other).into(),
        }
    }

    async fn write(&self, connection: &Connection) -> LinkError {
        loop {
            self.has_messages().await;
            if let Err(error) = connection.flush(&self.queue, self.site.limits.frame_timeout).await
            {
                return error;
            }
        }
    }
}
