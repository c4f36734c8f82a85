//! What waits for a node on its own core.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::{Context, Poll, Waker};

use arma_roles::node::{Input, Peer};
use arma_wire::Message;

use super::mailbox::Letter;
use super::signal::Signal;

/// Links stop reading once this much of their messages waits.
const FULL_BYTES: usize = 8 << 20;

pub(super) enum Item {
    /// Never dropped or delayed. What causes these is bounded elsewhere.
    Event(Input),
    /// From a link, with the bytes that it counts as.
    Received(Peer, Message, usize),
    /// From a node in this process.
    Posted(Letter),
}

#[derive(Default)]
pub(super) struct Inbox {
    /// The disk's completions go first, as votes and shares wait for them.
    completions: RefCell<VecDeque<Input>>,
    items: RefCell<VecDeque<Item>>,
    received_bytes: Cell<usize>,
    node: Signal,
    readers: RefCell<Vec<Waker>>,
}

impl Inbox {
    pub(super) fn complete(&self, completion: Input) {
        self.completions.borrow_mut().push_back(completion);
        self.node.wake();
    }

    pub(super) fn report(&self, event: Input) {
        self.push(Item::Event(event));
    }

    /// How many items wait, and the bytes of those from links.
    pub(super) fn backlog(&self) -> (usize, usize) {
        (self.items.borrow().len(), self.received_bytes.get())
    }

    pub(super) fn post(&self, letter: Letter) {
        self.push(Item::Posted(letter));
    }

    /// Waits while the inbox is full.
    pub(super) async fn deliver(&self, from: Peer, message: Message, weight_bytes: usize) {
        poll_fn(|cx| {
            if self.received_bytes.get() < FULL_BYTES {
                return Poll::Ready(());
            }
            self.readers.borrow_mut().push(cx.waker().clone());
            Poll::Pending
        })
        .await;
        self.received_bytes.set(self.received_bytes.get() + weight_bytes);
        self.push(Item::Received(from, message, weight_bytes));
    }

    fn push(&self, item: Item) {
        self.items.borrow_mut().push_back(item);
        self.node.wake();
    }

    pub(super) fn take(&self) -> Option<Item> {
        if let Some(completion) = self.completions.borrow_mut().pop_front() {
            return Some(Item::Event(completion));
        }
        let item = self.items.borrow_mut().pop_front()?;
        if let Item::Received(_, _, weight_bytes) = item {
            self.received_bytes.set(self.received_bytes.get() - weight_bytes);
            if self.received_bytes.get() < FULL_BYTES {
                self.readers.borrow_mut().drain(..).for_each(Waker::wake);
            }
        }
        Some(item)
    }

    pub(super) fn poll_items(&self, cx: &Context<'_>) -> Poll<()> {
        if self.completions.borrow().is_empty() && self.items.borrow().is_empty() {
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
        assert!(pin!(deliver(FULL_BYTES)).poll(cx).is_ready());
        let mut held = pin!(deliver(1));
        assert!(held.as_mut().poll(cx).is_pending());

        inbox.report(Input::ClientLeft(client));
        inbox.complete(Input::Synced(LogId::Headers, Ticket(1)));
        assert!(matches!(inbox.take(), Some(Item::Event(Input::Synced(..)))));
        assert!(matches!(inbox.take(), Some(Item::Received(..))));
        assert!(matches!(inbox.take(), Some(Item::Event(Input::ClientLeft(_)))));
        assert!(held.poll(cx).is_ready());
    }
}
