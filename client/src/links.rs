//! Slots for links, all served by one thread.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::time::Duration;

use arma_wire::frame::Frame;
use arma_wire::{Message, NodeId};
use mio::{Events, Poll, Token, Waker};

use crate::link::{Fault, Link};
use crate::{Client, Error};

const WAKER: Token = Token(usize::MAX);
/// How often a link that is not yet greeted is looked at, as a finished look-up raises no event.
const DIAL_TICK: Duration = Duration::from_millis(10);

/// Call [`Self::receive`] on every slot between calls of [`Self::wait`].
pub(crate) struct Links {
    client: Client,
    poll: Poll,
    events: Events,
    /// A link that could not even be started waits here to be reported like any other fault.
    slots: Vec<Option<Result<Link, Fault>>>,
    /// Outlives the links: see [`Link::receive`].
    met: BTreeSet<NodeId>,
}

impl Links {
    pub(crate) fn new(client: &Client, slots: usize) -> Result<Self, Error> {
        let (poll, events) = (Poll::new().map_err(Error::system)?, Events::with_capacity(0));
        let mut links =
            Self { client: client.clone(), poll, events, slots: Vec::new(), met: BTreeSet::new() };
        links.reset(slots);
        Ok(links)
    }

    /// Lets another thread end a wait. There can be only one.
    pub(crate) fn waker(&self) -> Result<Waker, Error> {
        Waker::new(self.poll.registry(), WAKER).map_err(Error::system)
    }

    /// Closes every link, and makes this many slots.
    pub(crate) fn reset(&mut self, slots: usize) {
        self.events = Events::with_capacity(slots + 1);
        self.slots = std::iter::repeat_with(|| None).take(slots).collect();
    }

    pub(crate) fn open(&mut self, slot: usize, node: NodeId) {
        self.slots[slot] = Some(Link::open(&self.client, node, Token(slot)));
    }

    pub(crate) fn close(&mut self, slot: usize) {
        self.slots[slot] = None;
    }

    pub(crate) fn is_open(&self, slot: usize) -> bool {
        self.slots[slot].is_some()
    }

    pub(crate) fn send(&mut self, slot: usize, frame: Frame) {
        if let Some(Ok(link)) = &mut self.slots[slot] {
            link.send(frame);
        }
    }

    /// The bytes that have arrived since the last call.
    pub(crate) fn take_received_bytes(&mut self, slot: usize) -> u64 {
        match &mut self.slots[slot] {
            Some(Ok(link)) => std::mem::take(&mut link.received_bytes),
            _ => 0,
        }
    }

    pub(crate) fn unwritten_bytes(&self, slot: usize) -> usize {
        self.slots[slot].iter().flatten().map(|link| link.unwritten_bytes).sum()
    }

    /// A fault closes the slot.
    pub(crate) fn receive(&mut self, slot: usize) -> Result<Option<Message>, Fault> {
        let received = match &mut self.slots[slot] {
            Some(Ok(link)) => link.receive(&self.client, self.poll.registry(), &mut self.met),
            Some(Err(fault)) => Err(fault.clone()),
            None => Ok(None),
        };
        received.inspect_err(|_| self.close(slot))
    }

    /// Writes what is queued, then sleeps until a link may have something or the time is up.
    pub(crate) fn wait(&mut self, mut timeout: Duration) -> Result<(), Error> {
        for slot in self.slots.iter_mut().flatten() {
            let Ok(link) = slot else { return Ok(()) };
            link.flush();
            if link.readable {
                timeout = Duration::ZERO;
            } else if !link.is_greeted() {
                timeout = timeout.min(DIAL_TICK);
            }
        }
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => {
                return Err(Error::system(error));
            }
            _ => {}
        }
        for event in &self.events {
            if let Some(Some(Ok(link))) = self.slots.get_mut(event.token().0) {
                link.readable |= event.is_readable() || event.is_read_closed() || event.is_error();
                link.writable |= event.is_writable();
            }
        }
        Ok(())
    }
}
