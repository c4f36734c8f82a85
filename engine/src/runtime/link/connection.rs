//! A link's frames. A task may send and receive at once.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arma_wire::frame::{Decoder, Limit};
use arma_wire::message::Goodbye;
use arma_wire::{Message, Network, PublicKey, tls};
use rustls::{ClientConfig, ServerConfig};
use socket2::TcpKeepalive;

use super::budget::{Budget, Grant};
use super::error::LinkError;
use super::queue::SendQueue;
use super::scratch::SCRATCH_BYTES;
use super::stream::Stream;
use super::tls::TlsState;
use crate::runtime::counters::Cause;
use crate::runtime::mailbox::LEAST_WEIGHT_BYTES;
use crate::runtime::reactor::{TcpStream, within};
use crate::runtime::site::Site;

/// How often the reader of an unfinished frame looks at the clock.
const FRAME_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// How long the other end has to take a `Goodbye` and hang up.
const FAREWELL: Duration = Duration::from_secs(1);
/// Probes only find hosts that are gone for good. Unacknowledged bytes show a partition sooner.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(15);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
/// There may be thousands of clients, and a throttled one keeps what was read ahead.
const CLIENT_READ_AHEAD_BYTES: usize = 128 << 10;

pub(super) struct Connection {
    site: Rc<Site>,
    stream: RefCell<Stream>,
    decoder: RefCell<Decoder>,
    /// A new config may raise the limit of an open link.
    limit_in: Cell<fn(&Network) -> Limit>,
}

pub(super) struct Received<'a> {
    pub(super) message: Message,
    pub(super) weight_bytes: usize,
    /// To be kept until the message is in the inbox.
    pub(super) _grant: Option<Grant<'a>>,
}

impl Connection {
    pub(super) fn new(tcp: TcpStream, site: Rc<Site>) -> Result<Self, LinkError> {
        let stream = Stream::new(tcp, site.core.clone());
        stream.options().set_nodelay(true)?;
        let probes =
            TcpKeepalive::new().with_time(KEEPALIVE_IDLE).with_interval(KEEPALIVE_INTERVAL);
        stream.options().set_tcp_keepalive(&probes)?;
        let (stream, decoder) = (stream.into(), Decoder::new(Limit::GREETING).into());
        Ok(Self { site, stream, decoder, limit_in: Cell::new(|_| Limit::GREETING) })
    }

    /// Gives the other end's key.
    pub(super) async fn open_as_dialler(
        &self,
        config: Arc<ClientConfig>,
    ) -> Result<PublicKey, LinkError> {
        self.break_on_silence()?;
        self.handshake(TlsState::dialler(config)?).await
    }

    /// Gives the other end's key, or `None` if its first byte shows that it speaks no TLS.
    pub(super) async fn open_as_listener(
        &self,
        config: &Arc<ServerConfig>,
    ) -> Result<Option<PublicKey>, LinkError> {
        let mut first = [0];
        poll_fn(|cx| self.stream.borrow_mut().poll_read(cx, &mut first)).await?;
        if first != [tls::FIRST_BYTE] {
            let mut decoder = self.decoder.borrow_mut();
            decoder.space()[0] = first[0];
            decoder.filled(1);
            return Ok(None);
        }
        let mut tls_state = TlsState::listener(config.clone())?;
        tls_state.incoming.space()[0] = first[0];
        tls_state.incoming.filled(1);
        self.handshake(tls_state).await.map(Some).map_err(|error| match error {
            LinkError::Refused(_) => error,
            _ => LinkError::tls(
                "it hung up in the handshake; it may have stopped, or expect another key",
            ),
        })
    }

    async fn handshake(&self, tls_state: TlsState) -> Result<PublicKey, LinkError> {
        self.stream.borrow_mut().secure(tls_state);
        loop {
            if let Some(key) = poll_fn(|cx| self.stream.borrow_mut().poll_handshake(cx)).await? {
                return Ok(key);
            }
            self.park();
            // What has come is worked through in the next step.
            if self.stream.borrow().has_records() {
                self.site.core.pacer.queue_up().await;
            }
        }
    }

    /// Without this, TCP's backoff would keep a link dead long after a partition has healed.
    fn break_on_silence(&self) -> Result<(), LinkError> {
        let timeout = self.site.limits.silence_timeout.min(Duration::from_secs(24 * 3600));
        Ok(self.stream.borrow().options().set_tcp_user_timeout(Some(timeout))?)
    }

    pub(super) fn expect_configs(&self) {
        self.limit_in.set(|_| Limit::CONFIGS);
    }

    pub(super) fn admit_node(&mut self) {
        self.admit(Limit::between_nodes, SCRATCH_BYTES);
    }

    pub(super) fn admit_client(&mut self, is_admin: bool) {
        let limit_in = if is_admin { Limit::from_admins } else { Limit::from_clients };
        self.admit(limit_in, CLIENT_READ_AHEAD_BYTES);
    }

    fn admit(&mut self, limit_in: fn(&Network) -> Limit, read_ahead_bytes: usize) {
        self.limit_in.set(limit_in);
        self.stream.get_mut().read_ahead(read_ahead_bytes);
    }

    /// The next message. Its memory comes out of `budget`, if there is one.
    pub(super) async fn receive<'a>(
        &self,
        budget: Option<&'a Budget>,
    ) -> Result<Received<'a>, LinkError> {
        let (mut weight_bytes, mut grant, mut began) = (LEAST_WEIGHT_BYTES, None, None);
        loop {
            let limit = self.limit_in.get()(self.site.signer.borrow().network());
            self.decoder.borrow_mut().set_limit(limit);
            let claimed = self.decoder.borrow().claimed_bytes();
            if let Some(bytes) = claimed.filter(|bytes| *bytes <= limit.0 as u64) {
                weight_bytes += bytes as usize;
                if let Some(budget) = budget {
                    grant = budget.grant(bytes as usize, || self.park()).await;
                    // Waiting for memory was no fault of the sender's.
                    began = None;
                }
            }
            if let Some(message) = self.decoder.borrow_mut().message()? {
                return Ok(Received { message, weight_bytes, _grant: grant });
            }
            self.site.core.pacer.pause().await;
            if self.decoder.borrow().is_mid_frame() {
                self.read_on(*began.get_or_insert_with(Instant::now), grant.as_ref()).await?;
            } else {
                self.read().await?;
            }
        }
    }

    /// Reads more of a frame, unless it has taken too long.
    async fn read_on(&self, began: Instant, grant: Option<&Grant<'_>>) -> Result<(), LinkError> {
        let timeout = self.site.limits.frame_timeout;
        loop {
            let taken = began.elapsed();
            if taken > timeout || grant.is_some_and(|grant| grant.is_overdue(taken)) {
                let reason = format!("a frame was still unfinished after {taken:.1?}");
                return Err(LinkError::refused(Cause::SlowFrame, reason));
            }
            match within(FRAME_CHECK_INTERVAL, self.read()).await {
                Some(Err(LinkError::Closed)) => {
                    let reason = "the connection ended in the middle of a frame";
                    return Err(LinkError::refused(Cause::TruncatedFrame, reason));
                }
                Some(outcome) => return outcome,
                None => {}
            }
        }
    }

    async fn read(&self) -> Result<(), LinkError> {
        let count =
            poll_fn(|cx| self.stream.borrow_mut().poll_read(cx, self.decoder.borrow_mut().space()));
        let count = count.await?;
        self.decoder.borrow_mut().filled(count);
        Ok(())
    }

    pub(super) fn park(&self) {
        self.stream.borrow_mut().park();
    }

    /// Sends until the kernel has all of `queue`, unless it takes nothing for `patience`.
    pub(super) async fn flush(
        &self,
        queue: &RefCell<SendQueue>,
        patience: Duration,
    ) -> Result<(), LinkError> {
        let is_done = || queue.borrow().is_empty() && self.stream.borrow().is_flushed();
        while !is_done() {
            let write =
                poll_fn(|cx| self.stream.borrow_mut().poll_write(cx, &mut queue.borrow_mut()));
            within(patience, write).await.ok_or_else(|| {
                LinkError::refused(Cause::SlowReader, format!("it read nothing for {patience:?}"))
            })??;
            if !is_done() {
                self.site.core.pacer.pause().await;
            }
        }
        Ok(())
    }

    pub(super) async fn send(&self, message: &Message) -> Result<(), LinkError> {
        let mut queue = SendQueue::default();
        queue.push(message.to_frame());
        self.flush(&queue.into(), self.site.limits.frame_timeout).await
    }

    /// Tries for a moment to tell the other end why the link ends, after all of `queue`.
    pub(super) async fn say_goodbye(&self, queue: &RefCell<SendQueue>, goodbye: Goodbye) {
        self.park();
        queue.borrow_mut().push(Message::Goodbye(goodbye).to_frame());
        let farewell = async {
            self.flush(queue, FAREWELL).await.ok()?;
            self.stream.borrow().end_writing();
            // Closing with bytes unread would reset the connection, and could lose the reason.
            let mut allowed = 8usize << 20;
            loop {
                let count = poll_fn(|cx| self.stream.borrow_mut().poll_discard(cx)).await.ok()?;
                allowed = allowed.checked_sub(count)?;
                self.site.core.pacer.pause().await;
            }
        };
        within::<Option<()>>(FAREWELL, farewell).await;
    }
}
