//! What waits for a node on its own core.
//!
//! Each other party has a lane of its own, and the lanes take turns with each other and with all the
//! rest. So a party that floods holds up only its own messages.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use arma_roles::node::{Input, Peer};
use arma_wire::{Message, PartyId};

use super::mailbox::Letter;
use super::reactor::sleep;
use super::signal::Signal;

/// Links stop reading once this much of their messages waits: all clients', and each party's.
const CLIENTS_BYTES: usize = 8 << 20;
const PARTY_BYTES: usize = 2 << 20;

pub(super) enum Item {
    /// Never dropped or delayed. What causes these is bounded elsewhere.
    Event(Input),
    /// From a link, with the bytes that it counts as.
    Received(Peer, Message, usize),
    /// From a node in this process.
    Posted(Letter),
}

/// `None` names the lane of clients, events and letters.
type LaneId = Option<PartyId>;

#[derive(Default)]
struct Lane {
    items: VecDeque<Item>,
    received_bytes: usize,
    readers: Vec<Waker>,
    rests_until: Option<Instant>,
}

impl Lane {
    fn has_room(&self, id: LaneId) -> bool {
        self.received_bytes < id.map_or(CLIENTS_BYTES, |_| PARTY_BYTES)
    }
}

#[derive(Default)]
pub(super) struct Inbox {
    /// The disk's completions go first, as votes and shares wait for them.
    completions: RefCell<VecDeque<Input>>,
    lanes: RefCell<BTreeMap<LaneId, Lane>>,
    /// The lanes that hold items.
    turns: RefCell<VecDeque<LaneId>>,
    backlog: Cell<(usize, usize)>,
    node: Signal,
}

impl Inbox {
    pub(super) fn complete(&self, completion: Input) {
        self.completions.borrow_mut().push_back(completion);
        self.node.wake();
    }

    pub(super) fn report(&self, event: Input) {
        self.push(None, Item::Event(event), 0);
    }

    /// How many items wait, and the bytes of those from links.
    pub(super) fn backlog(&self) -> (usize, usize) {
        self.backlog.get()
    }

    pub(super) fn post(&self, letter: Letter) {
        self.push(None, Item::Posted(letter), 0);
    }

    pub(super) fn rest(&self, party: PartyId, span: Duration) {
        let until = Instant::now() + span;
        self.lanes.borrow_mut().entry(Some(party)).or_default().rests_until = Some(until);
    }

    /// Waits while the sender rests, or its lane is full.
    pub(super) async fn deliver(&self, from: Peer, message: Message, weight_bytes: usize) {
        let id = match from {
            Peer::Node(node) => Some(node.party),
            Peer::Client(_) => None,
        };
        while let Some(left) = self.rest_left(id) {
            sleep(left).await;
        }
        poll_fn(|cx| {
            let mut lanes = self.lanes.borrow_mut();
            let lane = lanes.entry(id).or_default();
            if lane.has_room(id) {
                return Poll::Ready(());
            }
            lane.readers.push(cx.waker().clone());
            Poll::Pending
        })
        .await;
        self.push(id, Item::Received(from, message, weight_bytes), weight_bytes);
    }

    fn rest_left(&self, id: LaneId) -> Option<Duration> {
        let mut lanes = self.lanes.borrow_mut();
        let until = &mut lanes.get_mut(&id)?.rests_until;
        let left = (*until)?.checked_duration_since(Instant::now());
        *until = until.filter(|_| left.is_some());
        left
    }

    fn push(&self, id: LaneId, item: Item, weight_bytes: usize) {
        let mut lanes = self.lanes.borrow_mut();
        let lane = lanes.entry(id).or_default();
        if lane.items.is_empty() {
            self.turns.borrow_mut().push_back(id);
        }
        lane.items.push_back(item);
        lane.received_bytes += weight_bytes;
        self.backlog.update(|(count, bytes)| (count + 1, bytes + weight_bytes));
        self.node.wake();
    }

    pub(super) fn take(&self) -> Option<Item> {
        if let Some(completion) = self.completions.borrow_mut().pop_front() {
            return Some(Item::Event(completion));
        }
        let (mut lanes, mut turns) = (self.lanes.borrow_mut(), self.turns.borrow_mut());
        let id = turns.pop_front()?;
        let lane = lanes.get_mut(&id)?;
        let item = lane.items.pop_front()?;
        turns.extend((!lane.items.is_empty()).then_some(id));
        let weight_bytes = if let Item::Received(.., weight) = item { weight } else { 0 };
        lane.received_bytes -= weight_bytes;
        self.backlog.update(|(count, bytes)| (count - 1, bytes - weight_bytes));
        if lane.has_room(id) {
            lane.readers.drain(..).for_each(Waker::wake);
        }
        Some(item)
    }

    pub(super) fn poll_items(&self, cx: &Context<'_>) -> Poll<()> {
        if self.completions.borrow().is_empty() && self.turns.borrow().is_empty() {
            self.node.register(cx);
            return Poll::Pending;
        }
        Poll::Ready(())
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use arma_wire::message::AskStatus;

    use super::*;
    use arma_roles::node::{ClientId, LogId, Ticket};

    #[test]
    fn a_full_inbox_holds_links_back_but_takes_completions_and_events() {
        let (inbox, client) = (Inbox::default(), ClientId(1));
        let cx = &mut Context::from_waker(Waker::noop());
        let deliver =
            |bytes| inbox.deliver(Peer::Client(client), Message::AskStatus(AskStatus), bytes);
        assert!(pin!(deliver(CLIENTS_BYTES)).poll(cx).is_ready());
        let mut held = pin!(deliver(1));
        assert!(held.as_mut().poll(cx).is_pending());

        inbox.report(Input::ClientLeft(client));
        inbox.complete(Input::Synced(LogId::Headers, Ticket(1)));
        assert!(matches!(inbox.take(), Some(Item::Event(Input::Synced(..)))));
        assert!(matches!(inbox.take(), Some(Item::Received(..))));
        assert!(matches!(inbox.take(), Some(Item::Event(Input::ClientLeft(_)))));
        assert!(held.poll(cx).is_ready());
    }

    #[test]
    fn a_party_that_fills_its_lane_holds_up_no_other() {
        let (inbox, cx) = (Inbox::default(), &mut Context::from_waker(Waker::noop()));
        let [flooder, other] = [1, 2].map(|party| Peer::Node(PartyId(party).consenter()));
        let mut deliver = |from| pin!(inbox.deliver(from, Message::Ping(0), 512)).poll(cx);
        while deliver(flooder).is_ready() {}
        assert!(deliver(other).is_ready());
        assert!(matches!(inbox.take(), Some(Item::Received(from, ..)) if from == flooder));
        assert!(matches!(inbox.take(), Some(Item::Received(from, ..)) if from == other));
    }
}
