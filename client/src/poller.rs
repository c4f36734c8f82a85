//! Sleeps until a link has something. One thread's links all share one poller.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use mio::event::Event;
use mio::{Events, Poll, Registry, Token, Waker};

use crate::links::{self, Links};
use crate::{Client, Error};

const WAKER: Token = Token(usize::MAX);
/// Any more wait for the next call.
const EVENTS: usize = 256;

pub(crate) struct Poller {
    poll: Poll,
    registry: Arc<Registry>,
    events: Events,
}

impl Poller {
    pub(crate) fn new() -> Result<Self, Error> {
        let poll = Poll::new().map_err(Error::system)?;
        let registry = Arc::new(poll.registry().try_clone().map_err(Error::system)?);
        Ok(Self { poll, registry, events: Events::with_capacity(EVENTS) })
    }

    /// Slots whose events [`Self::wait`] gives with the number `owner`.
    pub(crate) fn links(&self, client: &Client, owner: usize, slots: usize) -> Links {
        Links::new(client, self.registry.clone(), owner, slots)
    }

    /// Lets another thread end a wait. There can be only one.
    pub(crate) fn waker(&self) -> Result<Waker, Error> {
        Waker::new(self.poll.registry(), WAKER).map_err(Error::system)
    }

    pub(crate) fn wait(
        &mut self,
        timeout: Duration,
    ) -> Result<impl Iterator<Item = (usize, &Event)>, Error> {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => Err(Error::system(error)),
            _ => {
                let of_links = self.events.iter().filter(|event| event.token() != WAKER);
                Ok(of_links.map(|event| (links::owner_of(event), event)))
            }
        }
    }

    /// For a poller with one owner: writes what is queued, and sleeps until a link may have
    /// something or the time is up.
    pub(crate) fn wait_for(&mut self, links: &mut Links, timeout: Duration) -> Result<(), Error> {
        self.wait(timeout.min(links.flush()))?.for_each(|(_, event)| links.handle_event(event));
        Ok(())
    }
}
