//! What a sender's callers and its threads share: payloads one way, and their stages the other.

use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::task::{Poll, Waker};

use arma_wire::{Refusal, Transactions, TransactionsBuilder};
use foldhash::fast::RandomState;

use crate::submit::FrameQueue;
use crate::waiting::lock;
use crate::{Error, Event, Position};

/// Once this much waits for the submitter, callers wait too.
const QUEUE_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Sent,
    Accepted,
    Ordered(Option<Position>),
    Refused(Refusal),
}

/// Where a caller's waker lies among those that wait for room: the queue's first ticket, and an index.
pub(super) type Place = Option<(u64, usize)>;

#[derive(Default)]
struct Inner {
    queue: TransactionsBuilder,
    first_ticket: u64,
    waiting_for_room: Vec<Waker>,
    /// One for each receipt that lives.
    receipts: HashMap<u64, (Stage, Option<Waker>), RandomState>,
    failure: Option<Error>,
    is_closed: bool,
}

#[derive(Default)]
pub(super) struct SenderState {
    state: Mutex<Inner>,
    work: Condvar,
    frame_queue: OnceLock<Weak<FrameQueue>>,
}

impl SenderState {
    pub(super) fn attach(&self, frame_queue: &Arc<FrameQueue>) {
        self.frame_queue.get_or_init(|| Arc::downgrade(frame_queue));
    }

    /// Gives the payload's ticket.
    pub(super) fn poll_put(
        &self,
        payload: &[u8],
        place: &mut Place,
        waker: &Waker,
    ) -> Poll<Result<u64, Error>> {
        let state = &mut *lock(&self.state);
        state.failure.clone().map_or(Ok(()), Err)?;
        if state.queue.size_bytes() >= QUEUE_BYTES {
            let known = place.filter(|(first_ticket, _)| *first_ticket == state.first_ticket);
            let waiting = &mut state.waiting_for_room;
            // A caller may also come back with a new future each time.
            let mut likely =
                known.map(|(_, at)| &waiting[at]).into_iter().chain(waiting.iter().rev().take(4));
            if !likely.any(|it| it.will_wake(waker)) {
                *place = Some((state.first_ticket, waiting.len()));
                waiting.push(waker.clone());
            }
            return Poll::Pending;
        }
        if state.queue.is_empty() {
            self.work.notify_one();
        }
        let ticket = state.first_ticket + state.queue.len() as u64;
        state.queue.push(payload);
        state.receipts.insert(ticket, (Stage::Sent, None));
        Poll::Ready(Ok(ticket))
    }

    /// Waits for payloads, and gives them with the first one's ticket. `None` at the end.
    pub(super) fn take(&self) -> Option<(u64, Transactions)> {
        let has_ended = |state: &Inner| state.is_closed || state.failure.is_some();
        let waited =
            self.work.wait_while(lock(&self.state), |it| it.queue.is_empty() && !has_ended(it));
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        if has_ended(&state) {
            return None;
        }
        let (first_ticket, queue) = (state.first_ticket, std::mem::take(&mut state.queue));
        state.first_ticket += queue.len() as u64;
        let waiting = std::mem::take(&mut state.waiting_for_room);
        wake(state, waiting);
        Some((first_ticket, queue.finish()))
    }

    pub(super) fn handle_event(&self, event: Event<'_>) {
        let (tickets, stage) = match &event {
            Event::Accepted(tickets) => (*tickets, Stage::Accepted),
            Event::Ordered { ticket, position } => {
                (std::slice::from_ref(ticket), Stage::Ordered(*position))
            }
            Event::Refused { ticket, reason } => {
                (std::slice::from_ref(ticket), Stage::Refused(*reason))
            }
            Event::Waiting(_) => return,
        };
        let (mut state, mut waiting) = (lock(&self.state), Vec::new());
        for ticket in tickets {
            if let Some(receipt) = state.receipts.get_mut(ticket) {
                waiting.extend(std::mem::replace(receipt, (stage, None)).1);
            }
        }
        wake(state, waiting);
    }

    pub(super) fn poll_stage<T>(
        &self,
        ticket: u64,
        reached: impl Fn(Stage) -> Option<T>,
        waker: &Waker,
    ) -> Poll<Result<T, Error>> {
        let state = &mut *lock(&self.state);
        let (stage, waiting) = state.receipts.get_mut(&ticket).expect("its receipt lives");
        if let Stage::Refused(reason) = *stage {
            return Poll::Ready(Err(reason.into()));
        }
        if let Some(outcome) = reached(*stage) {
            return Poll::Ready(Ok(outcome));
        }
        state.failure.clone().map_or(Ok(()), Err)?;
        *waiting = Some(waker.clone());
        Poll::Pending
    }

    pub(super) fn forget(&self, ticket: u64) {
        let receipt = lock(&self.state).receipts.remove(&ticket);
        // Its waker may own a task, and that another receipt, so the lock is let go first.
        drop(receipt);
    }

    /// The first failure is the one that callers hear.
    pub(super) fn fail(&self, error: Error) {
        let mut state = lock(&self.state);
        state.failure.get_or_insert(error);
        let mut waiting = std::mem::take(&mut state.waiting_for_room);
        waiting.extend(state.receipts.values_mut().filter_map(|(_, waker)| waker.take()));
        self.work.notify_one();
        wake(state, waiting);
    }

    pub(super) fn has_failed(&self) -> bool {
        lock(&self.state).failure.is_some()
    }

    /// Ends the threads, also where one waits for the submitter to have room.
    pub(super) fn close(&self) {
        lock(&self.state).is_closed = true;
        self.work.notify_one();
        self.frame_queue.get().and_then(Weak::upgrade).inspect(|frame_queue| frame_queue.abandon());
    }
}

/// A waker may run its task at once, so the lock is let go first.
fn wake(state: MutexGuard<'_, Inner>, waiting: Vec<Waker>) {
    drop(state);
    waiting.into_iter().for_each(Waker::wake);
}
