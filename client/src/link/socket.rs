//! A TCP stream that spares the system call which would only say that nothing is left.

use std::io::{self, ErrorKind, Read};

use mio::net::TcpStream;

pub(super) struct Socket {
    pub(super) stream: TcpStream,
    /// The last read came short, so whatever arrives next raises an event. Only epoll promises that.
    is_drained: bool,
    /// The stream's end has had its event, and raises no other.
    has_ended: bool,
}

impl Socket {
    pub(super) fn new(stream: TcpStream) -> Self {
        Self { stream, is_drained: false, has_ended: false }
    }

    pub(super) fn note_readable(&mut self, has_ended: bool) {
        self.is_drained = false;
        self.has_ended |= has_ended;
    }
}

impl Read for Socket {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.is_drained && !self.has_ended {
            return Err(ErrorKind::WouldBlock.into());
        }
        let count = self.stream.read(into)?;
        self.is_drained = cfg!(target_os = "linux") && count < into.len();
        Ok(count)
    }
}
