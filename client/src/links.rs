//! Slots for links, all served by one thread.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use arma_wire::frame::Frame;
use arma_wire::message::Version;
use arma_wire::{Message, NodeId};
use mio::event::Event;
use mio::{Registry, Token};

use crate::Client;
use crate::link::{Fault, Link};

/// A token is its owner's number, and then this many bits for the slot.
const SLOT_BITS: u32 = 16;

/// Call [`Self::receive`] on every slot between calls of [`Self::flush`].
pub(crate) struct Links {
    client: Client,
    registry: Arc<Registry>,
    owner: usize,
    /// A link that could not even be started waits here to be reported like any other fault.
    slots: Vec<Option<Result<Link, Fault>>>,
    /// Outlives the links: see [`Link::receive`].
    met: BTreeSet<NodeId>,
}

impl Links {
    pub(crate) fn new(
        client: &Client,
        registry: Arc<Registry>,
        owner: usize,
        slots: usize,
    ) -> Self {
        let mut links = Self {
            client: client.clone(),
            registry,
            owner,
            slots: Vec::new(),
            met: BTreeSet::new(),
        };
        links.reset(slots);
        links
    }

    /// Closes every link, and makes this many slots.
    pub(crate) fn reset(&mut self, slots: usize) {
        self.slots = std::iter::repeat_with(|| None).take(slots).collect();
    }

    /// For all that version 1 can say, which every node speaks.
    pub(crate) fn open(&mut self, slot: usize, node: NodeId) {
        self.open_with(slot, node, Version::V1);
    }

    pub(crate) fn open_with(&mut self, slot: usize, node: NodeId, version: Version) {
        let token = Token(self.owner << SLOT_BITS | slot);
        self.slots[slot] = Some(Link::open(&self.client, node, version, token));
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
            Some(Ok(link)) => link.receive(&self.client, &self.registry, &mut self.met),
            Some(Err(fault)) => Err(fault.clone()),
            None => Ok(None),
        };
        received.inspect_err(|_| self.close(slot))
    }

    /// Writes what is queued, and says how long the links may be left alone unless there is an event.
    pub(crate) fn flush(&mut self) -> Duration {
        let mut timeout = Duration::MAX;
        for slot in self.slots.iter_mut().flatten() {
            timeout = timeout.min(slot.as_mut().map_or(Duration::ZERO, |link| {
                link.flush();
                link.longest_sleep()
            }));
        }
        timeout
    }

    pub(crate) fn handle_event(&mut self, event: &Event) {
        if let Some(Some(Ok(link))) = self.slots.get_mut(event.token().0 % (1 << SLOT_BITS)) {
            link.handle_event(event);
        }
    }
}

pub(crate) fn owner_of(event: &Event) -> usize {
    event.token().0 >> SLOT_BITS
}
