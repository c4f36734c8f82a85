//! Shares a core between its tasks and its reactor.
//!
//! The pacer is itself a task in the core's one queue, so it comes up after each step of all the others.
//! It gives the reactor a turn when they have used up a round, and lets it sleep when none has run. So
//! every loop calls [`Pacer::pause`] between steps, and every task runs under [`Pacer::meter`].

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use futures_lite::future::yield_now;

use super::reactor::Reactor;
use super::signal::Latch;

/// The most work between two turns of the reactor, but for the step that ends it.
pub(super) const ROUND: Duration = Duration::from_micros(500);
/// Less work than this after a turn of the reactor means that none waits.
const QUIET: Duration = Duration::from_micros(50);
/// The steps from a link's reader, through a node, to a log or to another link.
const CHAIN_TASKS: usize = 6;
/// So many steps of handshakes are about a round's work.
const QUEUED_PER_ROUND: usize = 6;

#[derive(Default)]
pub(super) struct Pacer {
    /// By all tasks since the core began.
    used: Cell<Duration>,
    steps: Cell<u64>,
    /// Those that go on after the reactor's next turn.
    waiting: RefCell<Vec<Rc<Latch>>>,
    /// Those that go on only a few in each round, oldest first.
    queued: RefCell<VecDeque<Weak<Latch>>>,
    is_stopped: Cell<bool>,
}

impl Pacer {
    /// Runs `task`, and counts its time toward the round.
    pub(super) async fn meter(&self, task: impl Future<Output = ()>) {
        let mut task = pin!(task);
        poll_fn(|cx| {
            let started = Instant::now();
            let progress = task.as_mut().poll(cx);
            self.used.update(|used| used + started.elapsed());
            self.steps.update(|steps| steps + 1);
            progress
        })
        .await;
    }

    pub(super) async fn pause(&self) {
        yield_now().await;
    }

    /// Like [`Self::pause`], for costly steps that a crowd may want all at once. However many wait
    /// here, they take about half of a busy core.
    pub(super) async fn queue_up(&self) {
        let turn = Rc::new(Latch::default());
        self.queued.borrow_mut().push_back(Rc::downgrade(&turn));
        turn.wait().await;
    }

    /// Goes last in this round. A task whose steps are long would otherwise use up each round, and
    /// a message would wait behind it at each of the tasks that it passes through.
    pub(super) async fn make_way(&self) {
        for _ in 0..CHAIN_TASKS {
            yield_now().await;
        }
    }

    /// Waits until the other tasks have nothing to do, or for `longest`. A task whose every step
    /// lasts many rounds would otherwise leave each of the others one short step for each of its own.
    pub(super) async fn stand_back(&self, longest: Duration) {
        let began = Instant::now();
        while began.elapsed() < longest {
            let (before, turn) = (self.used.get(), Rc::new(Latch::default()));
            self.waiting.borrow_mut().push(turn.clone());
            turn.wait().await;
            self.make_way().await;
            if self.used.get() - before < QUIET {
                return;
            }
        }
    }

    /// glommio returns only once no task can run, so this one must end first.
    pub(super) fn stop(&self) {
        self.is_stopped.set(true);
    }

    pub(super) async fn run(&self, reactor: &Reactor) {
        let mut round_ends = ROUND;
        loop {
            let steps = self.steps.get();
            yield_now().await;
            if self.is_stopped.get() {
                return;
            }
            let is_idle = self.steps.get() == steps;
            if is_idle || self.used.get() >= round_ends {
                reactor.turn(
                    is_idle && self.waiting.borrow().is_empty() && self.queued.borrow().is_empty(),
                );
                round_ends = self.used.get() + ROUND;
                self.waiting.borrow_mut().drain(..).for_each(|turn| turn.set());
                let queued = std::iter::from_fn(|| self.queued.borrow_mut().pop_front());
                queued
                    .filter_map(|turn| turn.upgrade())
                    .take(QUEUED_PER_ROUND)
                    .for_each(|it| it.set());
            }
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::sync::Arc;

    use arma_storage::Ring;

    use super::*;
    use crate::runtime::reactor::{Doorbell, sleep};

    /// Runs `main` as a core would.
    pub(in crate::runtime) fn on_a_core(
        doorbell: Arc<Doorbell>,
        spin: Duration,
        main: impl AsyncFnOnce(Rc<Pacer>),
    ) {
        let reactor = Reactor::install(Ring::new("test").unwrap(), doorbell, spin).unwrap();
        let (pacer, builder) =
            (Rc::new(Pacer::default()), glommio::LocalExecutorBuilder::default());
        builder.io_memory(64 << 10).make().unwrap().run(async {
            let pacing = pacer.clone();
            let rounds = glommio::spawn_local(async move { pacing.run(&reactor).await });
            pacer.meter(main(pacer.clone())).await;
            pacer.stop();
            rounds.await;
        });
    }

    #[test]
    fn a_task_that_is_always_busy_keeps_no_timer_from_firing() {
        on_a_core(Doorbell::new().unwrap(), Duration::ZERO, async |pacer| {
            let (is_due, steps) = (Rc::new(Cell::new(false)), Rc::new(Cell::new(0)));
            let (own, seen, counted) = (pacer.clone(), is_due.clone(), steps.clone());
            let work = async move {
                while !seen.get() {
                    counted.update(|count| count + 1);
                    own.pause().await;
                }
            };
            let busy = glommio::spawn_local(async move { pacer.meter(work).await });
            sleep(Duration::from_millis(5)).await;
            is_due.set(true);
            busy.await;
            assert!(steps.get() > 0);
        });
    }

    #[test]
    fn standing_back_ends_once_the_others_are_idle() {
        on_a_core(Doorbell::new().unwrap(), Duration::ZERO, async |pacer| {
            let before = pacer.steps.get();
            pacer.stand_back(Duration::MAX).await;
            assert!(pacer.steps.get() > before + CHAIN_TASKS as u64);
        });
    }
}
