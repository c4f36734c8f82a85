//! Messages between nodes of one process, which pass as values.
//!
//! Each sender has an [`Allowance`] of bytes toward each receiver, and that bounds the queues.
//! Across cores a letter goes through a [`Mailbox`], and rings its core's doorbell. glommio's
//! own channels and cross-thread wakers are known to hang, so none is used.

use super::reactor::{Doorbell, Reactor};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll};

use arma_wire::message::Sessions;
use arma_wire::{Claim, Message, NodeId};
use crossbeam::queue::SegQueue;
use crossbeam::utils::CachePadded;

/// What any message counts as at least, so that a bound on bytes also bounds their number.
pub(super) const LEAST_WEIGHT_BYTES: usize = 512;

pub(super) struct Letter {
    pub(super) from: NodeId,
    pub(super) message: Message,
    /// Set once a voucher has seen the message.
    pub(super) vouched: Option<Vec<Claim>>,
    pub(super) _postage: Postage,
}

/// How much one sender may have on its way to one receiver.
pub(super) struct Allowance {
    limit_bytes: usize,
    used_bytes: Arc<AtomicUsize>,
}

/// Part of an [`Allowance`], which returns when the letter is dropped.
pub(super) struct Postage {
    bytes: usize,
    used_bytes: Arc<AtomicUsize>,
}

impl Allowance {
    pub(super) fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, used_bytes: Arc::default() }
    }

    /// `None` if there is no room. An unused allowance admits a message of any size.
    pub(super) fn pay_for(&self, message: &Message) -> Option<Postage> {
        let (bytes, used) = (weight_bytes(message), self.used_bytes.load(Relaxed));
        (used == 0 || used + bytes <= self.limit_bytes).then(|| {
            self.used_bytes.fetch_add(bytes, Relaxed);
            Postage { bytes, used_bytes: self.used_bytes.clone() }
        })
    }

    pub(super) fn is_half_used(&self) -> bool {
        self.used_bytes.load(Relaxed) > self.limit_bytes / 2
    }
}

impl Drop for Postage {
    fn drop(&mut self) {
        self.used_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

/// About the memory that a message holds.
fn weight_bytes(message: &Message) -> usize {
    LEAST_WEIGHT_BYTES
        + match message {
            Message::Submit(_, list) => list.archive().len(),
            Message::Parcels(parcels) => {
                parcels.iter().map(|it| size_of_val(it) + it.1.archive().len()).sum()
            }
            Message::Answers(it) => {
                let answers = it.answers.iter().map(|it| it.ordered.len() + it.refused.len());
                let receipts = it.receipts.iter().map(|(_, receipt)| receipt.ranges.len());
                answers.chain(receipts).map(|items| 128 + 32 * items).sum()
            }
            Message::Outline(it, unnamed) => size_of_val(&it.pieces[..]) + unnamed.archive().len(),
            Message::SessionsFor((_, Sessions::All(_, all))) => size_of_val(&all[..]),
            Message::Lacking(it) => size_of_val(&it.pieces[..]),
            Message::OutlineV1(it) => size_of_val(&it.parcels[..]),
            Message::Batch(batch) | Message::Mend(batch) => batch.archive().len(),

            Message::Headers(headers) => headers.headers.len() * 2048,
            Message::Sets(sets) => sets.len() * 1024,
            Message::Proposal(_) => 8192,
            _ => 0,
        }
}

pub(super) struct Mailbox {
    letters: SegQueue<Letter>,
    is_closed: CachePadded<AtomicBool>,
    doorbell: Arc<Doorbell>,
}

impl Mailbox {
    /// For the core that has this doorbell.
    pub(super) fn new(doorbell: &Arc<Doorbell>) -> Arc<Self> {
        Arc::new(Self {
            letters: SegQueue::new(),
            is_closed: CachePadded::default(),
            doorbell: doorbell.clone(),
        })
    }

    /// Its node has ended, and the process goes on.
    pub(super) fn close(&self) {
        self.is_closed.store(true, SeqCst);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    pub(super) fn post(&self, letter: Letter) {
        self.letters.push(letter);
        self.doorbell.ring();
    }
}

/// The receiving end of a [`Mailbox`], on the core that owns it.
pub(super) struct Collector {
    mailbox: Arc<Mailbox>,
    reactor: Rc<Reactor>,
}

impl Collector {
    pub(super) fn new(mailbox: Arc<Mailbox>) -> Self {
        Self { mailbox, reactor: Reactor::current() }
    }

    pub(super) fn take(&self) -> Option<Letter> {
        self.mailbox.letters.pop()
    }

    pub(super) fn waiting(&self) -> usize {
        self.mailbox.letters.len()
    }

    /// Ready if a letter waits.
    pub(super) fn poll_letters(&self, cx: &Context<'_>) -> Poll<()> {
        if self.mailbox.letters.is_empty() {
            self.reactor.wake_at_doorbell(cx.waker());
            return Poll::Pending;
        }
        Poll::Ready(())
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use arma_wire::message::Retain;
    use arma_wire::{Height, PartyId};

    use super::*;
    use crate::runtime::pacer::tests::on_a_core;
    use crate::runtime::reactor::within;

    fn numbered(number: u64) -> Message {
        Message::Retain(Retain { from: Height(number) })
    }

    #[test]
    fn an_allowance_runs_out_and_comes_back() {
        let allowance = Allowance::new(2 * LEAST_WEIGHT_BYTES);
        let first = allowance.pay_for(&numbered(0)).unwrap();
        let _second = allowance.pay_for(&numbered(0)).unwrap();
        assert!(allowance.pay_for(&numbered(0)).is_none());
        drop(first);
        assert!(allowance.pay_for(&numbered(0)).is_some());
    }

    #[test]
    fn every_letter_wakes_a_sleeping_collector() {
        const LETTERS: u64 = 2000;
        let doorbell = Doorbell::new().unwrap();
        let mailbox = Mailbox::new(&doorbell);
        let slot = mailbox.clone();
        let sender = std::thread::spawn(move || {
            // With room for one letter, no later ring can make up for a lost one.
            let allowance = Allowance::new(0);
            for message in (0..LETTERS).map(numbered) {
                let _postage = loop {
                    match allowance.pay_for(&message) {
                        Some(postage) => break postage,
                        None => std::thread::park_timeout(Duration::from_micros(10)),
                    }
                };
                slot.post(Letter {
                    from: PartyId(1).consenter(),
                    message,
                    vouched: None,
                    _postage,
                });
            }
        });
        on_a_core(doorbell, Duration::ZERO, async |_| {
            let collector = Collector::new(mailbox);
            let collect = async {
                for number in 0..LETTERS {
                    poll_fn(|cx| collector.poll_letters(cx)).await;

                    assert_eq!(collector.take().unwrap().message, numbered(number));
                }
            };
            assert!(within(Duration::from_secs(60), collect).await.is_some());
        });
        sender.join().unwrap();
    }
}
