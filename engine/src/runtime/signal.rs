//! Waiting and waking within one core.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_lite::FutureExt as _;
use glommio::timer::Timer;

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

/// `None` if the time ran out. Work that is ready at once costs no timer.
pub(super) async fn within<T>(time: Duration, work: impl Future<Output = T>) -> Option<T> {
    // A configured time may be too long to add to an instant.
    const A_YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let expiry = async {
        Timer::new(time.min(A_YEAR)).await;
        None
    };
    async { Some(work.await) }.or(expiry).await
}
