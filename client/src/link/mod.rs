//! One connection to a node, which never blocks: look-up, TCP, TLS, greeting, then messages.

mod fault;
mod socket;

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, BufReader, ErrorKind, IoSlice, Read, Write};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use arma_wire::frame::{Decoder, Frame, Limit};
use arma_wire::message::{Hello, Version};
use arma_wire::{Message, Network, NodeId, Role, tls};
use bytes::{Buf, Bytes};
use mio::event::Event;
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};
use rustls::ClientConnection;

pub(crate) use self::fault::Fault;
use self::socket::Socket;
use crate::Client;

const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
/// How often a look-up is looked at, as its end raises no event.
const LOOK_UP_TICK: Duration = Duration::from_millis(10);
/// rustls reads and writes a record at a time, which would make for many small system calls.
const TLS_BUFFER_BYTES: usize = 256 << 10;
/// So that a peer which sends much, and no message, cannot keep the thread to itself.
const READS_PER_TURN: usize = 256;
const SLICES_PER_WRITE: usize = 64;
/// A node sends `Configs` about once for each config. This many more are a flood.
const SPARE_CONFIGS_MESSAGES: u64 = 16;

enum Stage {
    /// A name is looked up on a thread of its own, so that it holds up no other link.
    LookingUp(Receiver<io::Result<Vec<SocketAddr>>>),
    Connecting(TcpStream),
    Open(BufReader<Socket>),
}

pub(crate) struct Link {
    token: Token,
    node: NodeId,
    configs_messages: u64,
    address: String,
    untried: VecDeque<SocketAddr>,
    stage: Option<Stage>,
    is_secured: bool,
    /// Made only once the node is reached, so that dialling one that is down costs little.
    tls: Option<Box<ClientConnection>>,
    /// The other end has hung up, or the connection has failed.
    has_ended: bool,
    decoder: Decoder,
    outgoing: VecDeque<Bytes>,
    /// What waits for the node's `Welcome`. `None` once that has come.
    early: Option<Vec<Bytes>>,
    opened_at: Instant,
    readable: bool,
    writable: bool,
    pub(crate) received_bytes: u64,
    /// The `Hello`, and what was given to [`Self::send`], less what the socket has taken.
    pub(crate) unwritten_bytes: usize,
}

impl Link {
    pub(crate) fn open(
        client: &Client,
        node: NodeId,
        version: Version,
        token: Token,
    ) -> Result<Self, Fault> {
        let network = &client.newest();
        let unlisted = || Fault::lasting("the config gives it no address");
        let endpoint = network.endpoint(node).ok_or_else(unlisted)?;
        let (host, port) = endpoint.host_and_port().ok_or_else(unlisted)?;

        let is_secured = network.config().clients.tls || client.is_admin(network);

        let config = network.config_number();
        let hello = Hello { version: version.number(), network: network.id(), node: None, config };
        let hello = Message::Hello(hello).to_frame().head;
        let mut link = Self {
            token,
            node,
            configs_messages: 0,
            address: endpoint.address.clone(),
            untried: VecDeque::new(),
            stage: None,
            is_secured,
            tls: None,
            has_ended: false,
            decoder: Decoder::new(Limit::from_nodes(network)),
            unwritten_bytes: hello.len(),
            outgoing: [hello].into(),
            early: Some(Vec::new()),
            opened_at: Instant::now(),
            readable: true,
            writable: false,
            received_bytes: 0,
        };

        match host.parse::<IpAddr>() {
            Ok(ip) => link.untried.push_back((ip, port).into()),
            Err(_) => link.stage = Some(look_up(host.to_owned(), port).map_err(Fault::passing)?),
        }
        Ok(link)
    }

    fn is_greeted(&self) -> bool {
        self.early.is_none()
    }

    pub(crate) fn handle_event(&mut self, event: &Event) {
        self.has_ended |= event.is_read_closed() || event.is_error();
        self.writable |= event.is_writable();
        if event.is_readable() || self.has_ended {
            self.readable = true;
            if let Some(Stage::Open(stream)) = &mut self.stage {
                stream.get_mut().note_readable(self.has_ended);
            }
        }
    }

    /// How long [`Self::receive`] can wait, unless there is an event.
    pub(crate) fn longest_sleep(&self) -> Duration {
        match self.stage {
            _ if self.readable => Duration::ZERO,
            Some(Stage::LookingUp(_)) => LOOK_UP_TICK,
            _ if self.is_greeted() => Duration::MAX,
            _ => GREETING_TIMEOUT.saturating_sub(self.opened_at.elapsed()),
        }
    }

    /// Queues a frame for [`Self::flush`]. The caller bounds how much.
    pub(crate) fn send(&mut self, frame: Frame) {
        self.unwritten_bytes += frame.size_bytes();
        let parts = [frame.head, frame.body].into_iter().filter(|part| !part.is_empty());
        match &mut self.early {
            Some(early) => early.extend(parts),
            None => self.outgoing.extend(parts),
        }
    }

    /// The next message, starting with `Welcome`. A `Goodbye` comes as a fault, and `Configs` go to
    /// the client. `met` holds the nodes that have once been found at their addresses.
    pub(crate) fn receive(
        &mut self,
        client: &Client,
        registry: &Registry,
        met: &mut BTreeSet<NodeId>,
    ) -> Result<Option<Message>, Fault> {
        let mut received = self.advance(client, registry);
        match &mut received {
            Ok(Some(Message::Welcome(_))) => met.extend([self.node]),
            // A stranger where the node has never been means a wrong config. Where it has, the
            // stranger may be a proxy that answers during an outage, and its word must end nothing.
            Err(fault) if met.contains(&self.node) => {
                fault.lasting &= self.check_peer(&client.newest()).is_ok();
            }
            _ => {}
        }
        let wasted_handshake = self.tls.is_some() && !self.is_greeted();
        received.map_err(|mut fault| {
            fault.wasted_handshake = wasted_handshake;
            fault
        })
    }

    fn advance(&mut self, client: &Client, registry: &Registry) -> Result<Option<Message>, Fault> {
        if !self.is_greeted() {
            self.connect(client, registry).map_err(|error| {
                Fault::passing(format_args!("cannot connect to {}: {error}", self.address))
            })?;
        }
        let mut message = self.next_message()?;
        while let Some(Message::Configs(steps)) = &message {
            let network = client.configs.learn(steps).map_err(Fault::lasting)?;
            self.configs_messages += 1;
            if self.configs_messages > network.config_number().0 + SPARE_CONFIGS_MESSAGES {
                return Err(Fault::passing("it keeps sending configs that are known"));
            }
            self.decoder.set_limit(Limit::from_nodes(&network));
            message = self.next_message()?;
        }
        match message {
            Some(Message::Goodbye(goodbye)) => Err(Fault::dismissed(&goodbye)),
            Some(message) => match (self.early.take(), &message) {
                (Some(early), Message::Welcome(_)) => {
                    self.check_peer(&client.newest())?;
                    self.outgoing.extend(early);
                    Ok(Some(message))
                }
                (Some(_), _) | (None, Message::Welcome(_)) => Err(Fault::unexpected(&message)),
                (None, _) => Ok(Some(message)),
            },
            None if !self.is_greeted() && self.opened_at.elapsed() > GREETING_TIMEOUT => {
                Err(Fault::passing(format_args!("{} does not answer", self.address)))
            }
            None => Ok(None),
        }
    }

    /// The node's key is judged only now, as the configs that it has sent may have changed it.
    fn check_peer(&self, network: &Network) -> Result<(), Fault> {
        let Some(tls) = &self.tls else { return Ok(()) };
        let (key, address) = (tls::peer_key(tls), &self.address);
        if key.is_some() && key == network.endpoint(self.node).map(|endpoint| endpoint.key) {
            Ok(())
        } else if key.is_some_and(|key| network.has_listed(&key)) {
            Err(Fault::passing(format_args!("{address} has a retired key, or another node's")))
        } else {
            Err(Fault::lasting(format_args!("{address} has a key that this network does not list")))
        }
    }

    /// Moves on toward an open stream, through each of the host's addresses in turn.
    fn connect(&mut self, client: &Client, registry: &Registry) -> io::Result<()> {
        let mut failure = io::Error::other("the name has no address");
        loop {
            match self.stage.take() {
                Some(Stage::LookingUp(found)) => match found.try_recv() {
                    Ok(addresses) => self.untried = addresses?.into(),
                    Err(TryRecvError::Disconnected) => return Err(failure),
                    Err(TryRecvError::Empty) => return self.stay(Stage::LookingUp(found)),
                },
                Some(Stage::Connecting(stream)) => match stream.take_error()? {
                    Some(error) => (failure, self.has_ended) = (error, false),
                    None if stream.peer_addr().is_err() => {
                        return self.stay(Stage::Connecting(stream));
                    }
                    // Dialling a free port of this host can connect a socket to itself.
                    None if stream.peer_addr()? == stream.local_addr()? => {
                        failure = ErrorKind::ConnectionRefused.into();
                    }
                    None => {
                        stream.set_nodelay(true)?;
                        let tls = self.is_secured.then(|| secure(client)).transpose();
                        self.tls = tls.map_err(io::Error::other)?;
                        // A router sends little, and one process may have thousands of links to it.
                        let is_bulky =
                            self.is_secured && matches!(self.node.role, Role::Assembler(_));
                        let buffer_bytes = if is_bulky { TLS_BUFFER_BYTES } else { 0 };
                        let mut socket = Socket::new(stream);
                        socket.note_readable(self.has_ended);
                        self.stage =
                            Some(Stage::Open(BufReader::with_capacity(buffer_bytes, socket)));
                        (self.readable, self.writable) = (true, true);
                    }
                },
                Some(open) => {
                    self.stage = Some(open);
                    return Ok(());
                }
                None => match self.untried.pop_front().map(TcpStream::connect) {
                    Some(Ok(mut stream)) => {
                        registry.register(
                            &mut stream,
                            self.token,
                            Interest::READABLE | Interest::WRITABLE,
                        )?;
                        self.stage = Some(Stage::Connecting(stream));
                    }
                    Some(Err(error)) => failure = error,
                    None => return Err(failure),
                },
            }
        }
    }

    fn stay(&mut self, stage: Stage) -> io::Result<()> {
        (self.stage, self.readable) = (Some(stage), false);
        Ok(())
    }

    fn next_message(&mut self) -> Result<Option<Message>, Fault> {
        let Some(Stage::Open(stream)) = &mut self.stage else { return Ok(None) };
        for _ in 0..READS_PER_TURN {
            if !self.readable {
                break;
            }
            if let Some(message) = self.decoder.message().map_err(Fault::passing)? {
                return Ok(Some(message));
            }
            let read = match &mut self.tls {
                Some(tls) => read_secured(tls, stream, self.decoder.space()),
                None => stream.get_mut().read(self.decoder.space()),
            };
            match read {
                Ok(0) => return Err(Fault::passing("it closed the connection")),
                Ok(count) => {
                    self.decoder.filled(count);
                    self.received_bytes += count as u64;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::InvalidData && self.early.is_some() => {
                    return Err(Fault::lasting(format_args!(
                        "TLS with {} failed: {error}",
                        self.address
                    )));
                }
                Err(error) => return Err(Fault::passing(error)),
            }
        }
        Ok(None)
    }

    /// Writes what the socket takes. If it is broken, [`Self::receive`] will say so, after any
    /// `Goodbye` that explains it.
    pub(crate) fn flush(&mut self) {
        let Some(Stage::Open(stream)) = &mut self.stage else { return };
        while self.writable {
            let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
            let count = slices
                .iter_mut()
                .zip(&self.outgoing)
                .map(|(s, part)| *s = IoSlice::new(part))
                .count();
            let taken = match &mut self.tls {
                Some(tls) if tls.wants_write() => tls.write_tls(stream.get_mut()).map(|_| 0),
                Some(tls) if tls.is_handshaking() => return,
                _ if count == 0 => return,
                Some(tls) => tls.writer().write_vectored(&slices[..count]),
                None => stream.get_mut().write_vectored(&slices[..count]),
            };
            match taken {
                Ok(count) => {
                    discard(&mut self.outgoing, count);
                    self.unwritten_bytes -= count;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    self.writable = false;
                    if error.kind() != ErrorKind::WouldBlock {
                        self.readable = true;
                        stream.get_mut().note_readable(true);
                    }
                }
            }
        }
    }
}

fn secure(client: &Client) -> Result<Box<ClientConnection>, rustls::Error> {
    let mut tls = ClientConnection::new(client.tls()?, tls::any_name())?;
    tls.set_buffer_limit(Some(TLS_BUFFER_BYTES));
    Ok(Box::new(tls))
}

fn look_up(host: String, port: u16) -> io::Result<Stage> {
    let (sender, found) = mpsc::channel();
    let search = move || drop(sender.send((host, port).to_socket_addrs().map(Vec::from_iter)));
    std::thread::Builder::new().name("arma-look-up".into()).spawn(search)?;
    Ok(Stage::LookingUp(found))
}

/// `Interrupted` if it has read from the stream, and should be called again.
fn read_secured(
    tls: &mut ClientConnection,
    stream: &mut impl Read,
    into: &mut [u8],
) -> io::Result<usize> {
    match tls.reader().read(into) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => {}
        result => return result,
    }
    if tls.read_tls(stream)? == 0 {
        return Ok(0);
    }
    tls.process_new_packets().map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
    // Each costs a key derivation, and rustls takes any number.
    if tls.tls13_tickets_received() > 0 {
        return Err(io::Error::other("it sent a TLS ticket, which no node does"));
    }
    Err(ErrorKind::Interrupted.into())
}

fn discard(parts: &mut VecDeque<Bytes>, mut count: usize) {
    while let Some(part) = parts.pop_front_if(|part| part.len() <= count) {
        count -= part.len();
    }
    if let Some(part) = parts.front_mut() {
        part.advance(count);
    }
}
