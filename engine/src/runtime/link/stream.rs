//! A link's bytes, with TLS or without. Each poll makes one system call at most.

use std::net::Shutdown;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use arma_wire::PublicKey;
use bytes::{Buf as _, Bytes};
use socket2::SockRef;

use super::error::LinkError;
use super::queue::{RECORD_BYTES, SendQueue};
use super::scratch::SCRATCH_BYTES;
use super::tls::TlsState;
use crate::runtime::counters::Count;
use crate::runtime::reactor::TcpStream;
use crate::runtime::site::Core;

/// A record as it is sent, with room for its tag and a change of keys.
const SEALED_RECORD_BYTES: usize = RECORD_BYTES + 1024;

type Step<T> = Poll<Result<T, LinkError>>;

pub(super) struct Stream {
    socket: Socket,
    tls: Option<Box<TlsState>>,
    /// The most ciphertext that is held.
    read_ahead_bytes: usize,
    /// What a plain link has taken from its queue and not yet sent.
    unsent: Bytes,
}

impl Stream {
    pub(super) fn new(tcp: TcpStream, core: Rc<Core>) -> Self {
        let socket = Socket { tcp, core };
        Self { socket, tls: None, read_ahead_bytes: SEALED_RECORD_BYTES, unsent: Bytes::new() }
    }

    pub(super) fn secure(&mut self, tls_state: TlsState) {
        self.tls = Some(Box::new(tls_state));
    }

    /// A stranger gets room for one record. This gives more.
    pub(super) fn read_ahead(&mut self, bytes: usize) {
        self.read_ahead_bytes = bytes.clamp(SEALED_RECORD_BYTES, SCRATCH_BYTES);
    }

    pub(super) fn options(&self) -> SockRef<'_> {
        SockRef::from(&*self.socket.tcp)
    }

    /// One step of the handshake. Gives the other end's key after the last.
    pub(super) fn poll_handshake(&mut self, cx: &mut Context<'_>) -> Step<Option<PublicKey>> {
        let tls = self.tls.as_mut().ok_or_else(|| LinkError::tls("the link is plain"))?;
        tls.advance()?;
        if !tls.outgoing.is_empty() {
            ready!(self.socket.poll_send_records(cx, tls))?;
        } else if let Some(key) = tls.peer_key() {
            return Poll::Ready(Ok(Some(key)));
        } else {
            ready!(self.socket.poll_receive_records(cx, tls, self.read_ahead_bytes))?;
        }
        Poll::Ready(Ok(None))
    }

    /// Fills the start of `space`. Gives 0 if only part of a record came.
    pub(super) fn poll_read(&mut self, cx: &mut Context<'_>, space: &mut [u8]) -> Step<usize> {
        let Some(tls) = &mut self.tls else { return self.socket.poll_receive(cx, space) };
        let mut count = tls.decrypt(space)?;
        if count == 0 {
            ready!(self.socket.poll_receive_records(cx, tls, self.read_ahead_bytes))?;
            count = tls.decrypt(space)?;
        }
        // The reader may now pause, and a crowd of them must not hold a buffer each.
        if tls.incoming.len() < RECORD_BYTES / 4 {
            tls.incoming.park();
        }
        Poll::Ready(Ok(count))
    }

    /// Reads bytes only to be rid of them.
    pub(super) fn poll_discard(&mut self, cx: &mut Context<'_>) -> Step<usize> {
        self.socket.poll_receive(cx, &mut [0; RECORD_BYTES])
    }

    /// Lets go of spare memory, before the reader waits for something other than the socket.
    pub(super) fn park(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.park();
        }
    }

    pub(super) fn has_records(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| !tls.incoming.is_empty())
    }

    /// Whether the kernel has all that was taken from the queue.
    pub(super) fn is_flushed(&self) -> bool {
        self.unsent.is_empty() && self.tls.as_ref().is_none_or(|tls| tls.outgoing.is_empty())
    }

    /// Sends some of what waits. Something must.
    pub(super) fn poll_write(&mut self, cx: &mut Context<'_>, queue: &mut SendQueue) -> Step<()> {
        let Some(tls) = &mut self.tls else {
            if self.unsent.is_empty() {
                self.unsent = queue.take(SCRATCH_BYTES);
            }
            let count = ready!(self.socket.poll_send(cx, &self.unsent))?;
            self.unsent.advance(count);
            if self.unsent.is_empty() {
                // Even an empty slice keeps its batch in memory.
                self.unsent = Bytes::new();
            }
            return Poll::Ready(Ok(()));
        };
        if tls.outgoing.is_empty() {
            while !queue.is_empty() && tls.outgoing.len() + SEALED_RECORD_BYTES <= SCRATCH_BYTES {
                tls.encrypt(&queue.take(RECORD_BYTES))?;
            }
        }
        self.socket.poll_send_records(cx, tls)
    }

    pub(super) fn end_writing(&self) {
        // It fails only if the connection is gone already.
        self.options().shutdown(Shutdown::Write).ok();
    }
}

struct Socket {
    tcp: TcpStream,
    core: Rc<Core>,
}

impl Socket {
    fn poll_receive(&mut self, cx: &mut Context<'_>, space: &mut [u8]) -> Step<usize> {
        let count = ready!(self.tcp.poll_read(cx, space))?;
        self.core.count(Count::BytesReceived, count);
        Poll::Ready(if count == 0 { Err(LinkError::Closed) } else { Ok(count) })
    }

    fn poll_send(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Step<usize> {
        let count = ready!(self.tcp.poll_write(cx, bytes))?;
        self.core.count(Count::BytesSent, count);
        Poll::Ready(Ok(count))
    }

    fn poll_receive_records(
        &mut self,
        cx: &mut Context<'_>,
        tls: &mut TlsState,
        most_held_bytes: usize,
    ) -> Step<()> {
        let room = most_held_bytes.saturating_sub(tls.incoming.len());
        if room == 0 {
            return Poll::Ready(Err(LinkError::tls("a message of its own is too large")));
        }
        let received = self.poll_receive(cx, &mut tls.incoming.space()[..room]);
        if received.is_pending() {
            tls.park();
        }
        received.map_ok(|count| tls.incoming.filled(count))
    }

    fn poll_send_records(&mut self, cx: &mut Context<'_>, tls: &mut TlsState) -> Step<()> {
        let count = ready!(self.poll_send(cx, tls.outgoing.bytes()))?;
        tls.outgoing.consume(count);
        if tls.outgoing.is_empty() {
            tls.outgoing.park();
        }
        Poll::Ready(Ok(()))
    }
}
