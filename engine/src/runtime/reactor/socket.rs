//! TCP sockets that remember whether they are ready, so that no call is made only to learn that.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::ops::Deref;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use mio::event::{Event, Source};
use mio::{Interest, Token};

use super::Reactor;
use crate::runtime::signal::Signal;

#[derive(Default)]
pub(super) struct Readiness {
    read: Direction,
    write: Direction,
    /// No further event will tell of the end, so a short read must be followed by another.
    is_ending: Cell<bool>,
}

#[derive(Default)]
struct Direction {
    is_spent: Cell<bool>,
    task: Signal,
}

impl Readiness {
    pub(super) fn handle(&self, event: &Event) {
        let is_ending = event.is_read_closed()
            || event.is_write_closed()
            || event.is_error()
            || event.is_priority();
        self.is_ending.set(self.is_ending.get() || is_ending);
        for (direction, is_ready) in
            [(&self.read, event.is_readable()), (&self.write, event.is_writable())]
        {
            if (is_ready || is_ending) && direction.is_spent.take() {
                direction.task.wake();
            }
        }
    }
}

impl Direction {
    fn poll<T>(
        &self,
        cx: &Context<'_>,
        mut call: impl FnMut() -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        while !self.is_spent.get() {
            match call() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.is_spent.set(true),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return Poll::Ready(outcome),
            }
        }
        self.task.register(cx);
        Poll::Pending
    }
}

pub(crate) struct Watched<S: Source> {
    socket: S,
    readiness: Rc<Readiness>,
    reactor: Rc<Reactor>,
    token: Token,
}

pub(crate) type TcpListener = Watched<mio::net::TcpListener>;
pub(crate) type TcpStream = Watched<mio::net::TcpStream>;

impl<S: Source> Watched<S> {
    fn new(socket: S) -> io::Result<Self> {
        let (reactor, readiness) = (Reactor::current(), Rc::<Readiness>::default());
        let token = Token(reactor.sockets.borrow_mut().insert(readiness.clone()));
        let mut watched = Self { socket, readiness, reactor, token };
        let all = Interest::READABLE | Interest::WRITABLE | Interest::PRIORITY;
        watched.reactor.poll.borrow().0.registry().register(&mut watched.socket, token, all)?;
        Ok(watched)
    }
}

impl<S: Source> Deref for Watched<S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.socket
    }
}

impl<S: Source> Drop for Watched<S> {
    fn drop(&mut self) {
        // Closing would not do if there is a second handle on the socket.
        self.reactor.poll.borrow().0.registry().deregister(&mut self.socket).ok();
        self.reactor.sockets.borrow_mut().remove(self.token.0);
    }
}

impl TcpListener {
    pub(crate) fn adopt(socket: std::net::TcpListener) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Self::new(mio::net::TcpListener::from_std(socket))
    }

    pub(crate) async fn accept(&self) -> io::Result<TcpStream> {
        TcpStream::new(poll_fn(|cx| self.readiness.read.poll(cx, || self.socket.accept())).await?.0)
    }
}

impl TcpStream {
    pub(crate) async fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = Self::new(mio::net::TcpStream::connect(address)?)?;
        let is_connected = || match (stream.take_error()?, stream.peer_addr()) {
            (Some(error), _) => Err(error),
            (_, Err(error))
                if error.kind() == io::ErrorKind::NotConnected
                    && !stream.readiness.is_ending.get() =>
            {
                Err(io::ErrorKind::WouldBlock.into())
            }
            (_, outcome) => outcome,
        };
        poll_fn(|cx| stream.readiness.write.poll(cx, is_connected)).await?;
        Ok(stream)
    }

    pub(crate) fn poll_read(&self, cx: &Context<'_>, space: &mut [u8]) -> Poll<io::Result<usize>> {
        let Readiness { read, is_ending, .. } = &*self.readiness;
        let count = ready!(read.poll(cx, || (&self.socket).read(space)))?;
        read.is_spent.set((1..space.len()).contains(&count) && !is_ending.get());
        Poll::Ready(Ok(count))
    }

    pub(crate) fn poll_write(&self, cx: &Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.readiness.write.poll(cx, || (&self.socket).write(bytes))
    }
}
