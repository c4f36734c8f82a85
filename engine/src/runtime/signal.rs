//! Waiting and waking within one core.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Context, Poll, Waker};

/// Wakes the one task that waits for some state to change.
#[derive(Default)]
pub(super) struct Signal(Cell<Option<Waker>>);

impl Signal {
    pub(super) fn register(&self, cx: &Context<'_>) {
        let known = self.0.take().filter(|waker| waker.will_wake(cx.waker()));
        self.0.set(known.or_else(|| Some(cx.waker().clone())));
    }

    pub(super) fn wake(&self) {
        if let Some(waker) = self.0.take() {
            waker.wake();
        }
    }

    pub(super) async fn until(&self, holds: impl Fn() -> bool) {
        poll_fn(|cx| {
            if holds() {
                return Poll::Ready(());
            }
            self.register(cx);
            Poll::Pending
        })
        .await;
    }
}

/// Something that happens once, and that one task waits for.
#[derive(Default)]
pub(super) struct Latch {
    is_set: Cell<bool>,
    signal: Signal,
}

impl Latch {
    pub(super) fn set(&self) {
        self.is_set.set(true);
        self.signal.wake();
    }

    pub(super) fn is_set(&self) -> bool {
        self.is_set.get()
    }

    pub(super) async fn wait(&self) {
        self.signal.until(|| self.is_set()).await;
    }
}
