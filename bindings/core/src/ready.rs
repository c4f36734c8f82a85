//! Tells an event loop which of its waits can go on.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Wake, Waker};

use event_listener::Event;

use crate::{Failure, Result};

/// The tokens that were woken. Its descriptor is readable exactly while there are any.
#[derive(Clone)]
pub struct ReadyList(Arc<Shared>);

struct Shared {
    tokens: Mutex<VecDeque<u64>>,
    filled: Event,
    reading: UnixStream,
    writing: UnixStream,
}

struct Token(ReadyList, u64);

impl Wake for Token {
    fn wake(self: Arc<Self>) {
        self.0.put(self.1);
    }
}

impl ReadyList {
    pub fn new() -> Result<Self> {
        let (reading, writing) = UnixStream::pair().map_err(Failure::system)?;
        reading.set_nonblocking(true).map_err(Failure::system)?;
        Ok(Self(Arc::new(Shared {
            tokens: Mutex::default(),
            filled: Event::new(),
            reading,
            writing,
        })))
    }

    pub fn waker(&self, token: u64) -> Waker {
        Arc::new(Token(self.clone(), token)).into()
    }

    pub fn put(&self, token: u64) {
        let mut tokens = self.tokens();
        let was_empty = tokens.is_empty();
        if tokens.back() != Some(&token) {
            tokens.push_back(token);
        }
        if was_empty {
            // The socket is empty and both its ends are open, so this neither waits nor fails.
            drop((&self.0.writing).write(&[0]));
            drop(tokens);
            self.0.filled.notify(usize::MAX);
        }
    }

    /// For a caller with no event loop: waits until there has been a token.
    pub async fn filled(&self) {
        let filled = self.0.filled.listen();
        if self.tokens().is_empty() {
            filled.await;
        }
    }

    /// The oldest token.
    pub fn pop(&self) -> Option<u64> {
        let mut tokens = self.tokens();
        if tokens.len() == 1 {
            drop((&self.0.reading).read(&mut [0]));
        }
        tokens.pop_front()
    }

    fn tokens(&self) -> MutexGuard<'_, VecDeque<u64>> {
        self.0.tokens.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl AsFd for ReadyList {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.reading.as_fd()
    }
}
