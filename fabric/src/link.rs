//! The gateway's connections to its own party's routers and assemblers, as their client.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arma_wire::frame::{Decoder, Limit};
use arma_wire::message::{Hello, Version};
use arma_wire::{Endpoint, Message, Network, NodeId, SecretKey, tls};
use rustix::net::sockopt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
pub(crate) const REDIAL_PAUSE: Duration = Duration::from_millis(100);
/// Without a buffer rustls calls the kernel for every few KiB.
const READ_BYTES: usize = 128 << 10;

pub(crate) type Secured = tokio_rustls::client::TlsStream<BufReader<TcpStream>>;

/// Sends small writes at once, and notices a host that has vanished.
pub(crate) fn configure(tcp: &TcpStream) -> io::Result<()> {
    tcp.set_nodelay(true)?;
    sockopt::set_socket_keepalive(tcp, true)?;
    sockopt::set_tcp_keepidle(tcp, Duration::from_secs(10))?;
    sockopt::set_tcp_keepintvl(tcp, Duration::from_secs(5))?;
    Ok(sockopt::set_tcp_keepcnt(tcp, 4)?)
}

pub(crate) async fn in_time<T>(
    limit: Duration,
    task: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    timeout(limit, task).await?
}

/// Dials as a gateway, which is known by its key alone.
#[derive(Clone, Debug)]
pub(crate) struct Dialler {
    pub(crate) network: Arc<Network>,
    pub(crate) key: SecretKey,
}

impl Dialler {
    pub(crate) async fn secure(&self, to: &Endpoint) -> io::Result<Secured> {
        let config = tls::dialler(&self.key, to.key).map_err(io::Error::other)?;
        let tcp =
            TcpStream::connect(to.host_and_port().ok_or(io::ErrorKind::InvalidInput)?).await?;
        configure(&tcp)?;
        let tcp = BufReader::with_capacity(READ_BYTES, tcp);
        TlsConnector::from(config).connect(tls::any_name(), tcp).await
    }

    /// Connects to a node, greets it, and makes the first request.
    pub(crate) async fn ask(
        &self,
        node: NodeId,
        first: Message,
    ) -> io::Result<(Incoming, Outgoing)> {
        let network = &self.network;
        let greet = async {
            let stream =
                self.secure(network.endpoint(node).ok_or(io::ErrorKind::NotFound)?).await?;
            let (reader, writer) = tokio::io::split(stream);
            let mut incoming =
                Incoming { reader, decoder: Decoder::new(Limit::from_nodes(network)) };
            let mut outgoing = Outgoing(writer);
            let (version, config) = (Version::V1.number(), network.config_number());
            let hello = Hello { version, network: network.id(), node: None, config };
            outgoing.send(&Message::Hello(hello)).await?;
            incoming.receive().await?;
            outgoing.send(&first).await?;
            Ok((incoming, outgoing))
        };
        in_time(HANDSHAKE_TIMEOUT, greet).await
    }
}

pub(crate) struct Incoming {
    reader: ReadHalf<Secured>,
    decoder: Decoder,
}

impl Incoming {
    /// A `Goodbye` comes as an error. Dropping the future loses nothing.
    pub(crate) async fn receive(&mut self) -> io::Result<Message> {
        loop {
            match self.decoder.message().map_err(io::Error::other)? {
                Some(Message::Goodbye(goodbye)) => {
                    return Err(io::Error::other(goodbye.reason.escape_debug().to_string()));
                }
                Some(message) => return Ok(message),
                None => match self.reader.read(self.decoder.space()).await? {
                    0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                    count => self.decoder.filled(count),
                },
            }
        }
    }
}

pub(crate) struct Outgoing(WriteHalf<Secured>);

impl Outgoing {
    pub(crate) async fn send(&mut self, message: &Message) -> io::Result<()> {
        let frame = message.to_frame();
        self.0.write_all_buf(&mut bytes::Buf::chain(frame.head, frame.body)).await?;
        self.0.flush().await
    }
}
