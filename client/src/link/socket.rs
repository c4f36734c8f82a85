//! A TCP stream that raises no signal, and spares the system call which would only say that nothing is left.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

use mio::net::TcpStream;
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};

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

/// The stream's own vectored write raises SIGPIPE on a broken link, which ends a C program.
impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    #[cfg(target_os = "linux")]
    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        Ok(sendmsg(&self.stream, slices, &mut SendAncillaryBuffer::default(), SendFlags::NOSIGNAL)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
