//! A core's timers. They share one timerfd, which is set only when it would otherwise ring too late.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

use super::Reactor;

/// A configured time may be too long to add to an instant.
const A_YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

pub(super) struct Timers {
    waiting: RefCell<BTreeMap<(Instant, u64), Waker>>,
    last_id: Cell<u64>,
    clock: OwnedFd,
    rings_at: Cell<Option<Instant>>,
}

impl Timers {
    pub(super) fn new() -> io::Result<Self> {
        let clock = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        Ok(Self { waiting: RefCell::default(), last_id: 0.into(), clock, rings_at: None.into() })
    }

    /// Says whether any was due.
    pub(super) fn fire(&self, now: Instant) -> bool {
        self.rings_at.set(self.rings_at.get().filter(|at| *at > now));
        let (mut waiting, mut has_fired) = (self.waiting.borrow_mut(), false);
        while let Some(due) = waiting.first_entry().filter(|first| first.key().0 <= now) {
            due.remove().wake();
            has_fired = true;
        }
        has_fired
    }

    /// Sees to it that a sleep ends for the first timer. False if the core must not sleep.
    pub(super) fn arm(&self) -> bool {
        let Some((due, _)) = self.waiting.borrow().keys().next().copied() else { return true };
        let now = Instant::now();
        if self.rings_at.get().is_some_and(|at| now < at && at <= due) {
            return true;
        }
        let Some(Ok(it_value)) = (due > now).then(|| Timespec::try_from(due - now)) else {
            return false;
        };
        self.rings_at.set(Some(due));
        let once = Itimerspec { it_interval: Timespec::default(), it_value };
        timerfd_settime(&self.clock, TimerfdTimerFlags::empty(), &once).is_ok()
    }
}

impl AsFd for Timers {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.clock.as_fd()
    }
}

pub(crate) struct Timer {
    reactor: Rc<Reactor>,
    key: (Instant, u64),
}

pub(crate) fn sleep(time: Duration) -> Timer {
    let reactor = Reactor::current();
    reactor.timers.last_id.update(|id| id + 1);
    Timer { key: (Instant::now() + time.min(A_YEAR), reactor.timers.last_id.get()), reactor }
}

impl Future for Timer {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if Instant::now() >= self.key.0 {
            return Poll::Ready(());
        }
        self.reactor.timers.waiting.borrow_mut().insert(self.key, cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.reactor.timers.waiting.borrow_mut().remove(&self.key);
    }
}

/// `None` if the time ran out. Work that is ready at once costs no timer.
pub(crate) async fn within<T>(time: Duration, work: impl Future<Output = T>) -> Option<T> {
    let expiry = async {
        sleep(time).await;
        None
    };
    futures_lite::future::or(async { Some(work.await) }, expiry).await
}
