//! Keeps busy tasks from starving the reactor.
//!
//! glommio looks at sockets, disks and timers only when no task can run, or after 100 ms. So
//! every loop calls [`Pacer::pause`] between steps. Once the tasks have used up a round, each of
//! them waits there until the reactor has had its turn, and then gets one step at least.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use futures_lite::future::poll_once;
use glommio::timer::Timer;

use super::signal::{Latch, Signal};

/// The work between two turns of the reactor, each of which costs a few system calls.
pub(super) const ROUND: Duration = Duration::from_micros(500);

/// Less work than this after a turn of the reactor means that none waits.
const QUIET: Duration = Duration::from_micros(50);

/// The steps from a link's reader, through a node, to a log or to another link.
const CHAIN_TASKS: usize = 6;
/// So many steps of handshakes are about a round's work.
const QUEUED_PER_ROUND: usize = 6;

#[derive(Default)]
pub(super) struct Pacer {
    used: Cell<Duration>,
    /// In all the rounds before this one.
    used_before: Cell<Duration>,
    round: Cell<u64>,
    waiting: RefCell<Vec<Waker>>,
    /// Those that go on only a few in each round, oldest first.
    queued: RefCell<VecDeque<Weak<Latch>>>,
    wanted: Signal,
}

impl Pacer {
    /// Runs `task`, and counts its time toward the round.
    pub(super) async fn meter(&self, task: impl Future<Output = ()>) {
        let mut task = pin!(task);
        poll_fn(|cx| {
            let started = Instant::now();
            let progress = task.as_mut().poll(cx);
            self.used.set(self.used.get() + started.elapsed());
            progress
        })
        .await;
    }

    pub(super) async fn pause(&self) {
        if self.used.get() < ROUND {
            return glommio::executor().yield_task_queue_now().await;
        }
        let round = self.round.get();
        poll_fn(|cx| {
            if self.round.get() != round {
                return Poll::Ready(());
            }
            self.waiting.borrow_mut().push(cx.waker().clone());
            self.wanted.wake();
            Poll::Pending
        })
        .await;
    }

    /// Like [`Self::pause`], for costly steps that a crowd may want all at once. However many wait
    /// here, they take about half of a busy core.
    pub(super) async fn queue_up(&self) {
        let turn = Rc::new(Latch::default());
        self.queued.borrow_mut().push_back(Rc::downgrade(&turn));
        self.wanted.wake();
        turn.wait().await;
    }

    /// How many rounds' worth of work the core has done.
    pub(super) fn rounds(&self) -> u64 {
        self.round.get()
    }

    /// Goes last in this round. A task whose steps are long would otherwise use up each round, and
    /// a message would wait behind it at each of the tasks that it passes through.
    pub(super) async fn make_way(&self) {
        for _ in 0..CHAIN_TASKS {
            glommio::executor().yield_task_queue_now().await;
        }
    }

    /// Waits until the other tasks have nothing to do, or for `longest`. A task whose every step
    /// lasts many rounds would otherwise leave each of the others one short step for each of its own.
    pub(super) async fn stand_back(&self, longest: Duration) {
        let (began, used) = (Instant::now(), || self.used_before.get() + self.used.get());
        while began.elapsed() < longest {
            let before = used();
            reactor_turn().await;
            self.make_way().await;
            if used() - before < QUIET {
                return;
            }
        }
    }

    /// Starts each new round, for ever.
    pub(super) async fn run(&self) {
        loop {
            self.wanted
                .until(|| !self.waiting.borrow().is_empty() || !self.queued.borrow().is_empty())
                .await;
            reactor_turn().await;
            self.used_before.set(self.used_before.get() + self.used.take());
            self.round.set(self.round.get() + 1);
            self.waiting.borrow_mut().drain(..).for_each(Waker::wake);
            let queued = std::iter::from_fn(|| self.queued.borrow_mut().pop_front());
            queued.filter_map(|turn| turn.upgrade()).take(QUEUED_PER_ROUND).for_each(|it| it.set());
        }
    }
}

/// Only the reactor wakes a task that waits on a timer, provided that the timer was not yet due.
async fn reactor_turn() {
    let mut delay = Duration::from_micros(1);
    let _armed = loop {
        let mut timer = Timer::new(delay);
        if poll_once(&mut timer).await.is_none() {
            break timer;
        }
        delay *= 2;
    };
    let mut has_slept = false;
    poll_fn(
        |_| if std::mem::replace(&mut has_slept, true) { Poll::Ready(()) } else { Poll::Pending },
    )
    .await;
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn a_task_that_stands_back_lets_another_work_through_many_rounds() {
        let builder = glommio::LocalExecutorBuilder::default().io_memory(64 << 10);
        builder.make().unwrap().run(async {
            let (pacer, steps) = (Rc::new(Pacer::default()), Rc::new(Cell::new(0)));
            let (rounds, shared, taken) = (pacer.clone(), pacer.clone(), steps.clone());
            let _rounds = glommio::spawn_local(async move { rounds.run().await });
            let _worker = glommio::spawn_local(async move {
                let work = async {
                    for step in 1..=20 {
                        std::thread::sleep(ROUND);
                        taken.set(step);
                        shared.pause().await;
                    }
                };
                shared.meter(work).await;
            });
            pacer.stand_back(Duration::from_secs(3600)).await;
            assert_eq!(steps.get(), 20);
        });
    }

    #[test]
    fn a_task_that_is_always_busy_lets_the_reactor_run_after_each_round() {
        // No preemption comes to the rescue.
        let builder = glommio::LocalExecutorBuilder::default().io_memory(64 << 10);
        builder.preempt_timer(Duration::from_secs(3600)).make().unwrap().run(async {
            let (pacer, fired) = (Rc::new(Pacer::default()), Rc::new(Cell::new(false)));
            let (rounds, flag) = (pacer.clone(), fired.clone());
            let _rounds = glommio::spawn_local(async move { rounds.run().await });
            let _timer = glommio::spawn_local(async move {
                Timer::new(Duration::from_millis(20)).await;
                flag.set(true);
            });
            let give_up = Instant::now() + Duration::from_secs(30);
            let busy = async {
                while !fired.get() && Instant::now() < give_up {
                    pacer.pause().await;
                }
            };
            pacer.meter(busy).await;
            assert!(fired.get());
        });
    }
}
