//! Where a core waits: one `epoll` for its sockets, its timers, its logs' ring and its doorbell.
//!
//! glommio's own reactor enters three rings and calls `membarrier` around each sleep, which under
//! light load costs more than the work itself. So glommio only runs the tasks, and one of them,
//! the pacer, calls [`Reactor::turn`]. A wake-up is then one system call.

mod doorbell;
mod socket;
mod timer;

use std::cell::{OnceCell, RefCell};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use arma_storage::Ring;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use slab::Slab;

pub(super) use self::doorbell::Doorbell;
use self::socket::Readiness;
pub(super) use self::socket::{TcpListener, TcpStream};
use self::timer::Timers;
pub(super) use self::timer::{Timer, sleep, within};

/// Of the descriptors that only end a wait. They are edge-triggered, and so need no reading.
const WAKE_UP: Token = Token(usize::MAX);
const EVENTS_PER_TURN: usize = 1024;

thread_local!(static CURRENT: OnceCell<Rc<Reactor>> = const { OnceCell::new() });

pub(super) struct Reactor {
    poll: RefCell<(Poll, Events)>,
    sockets: RefCell<Slab<Rc<Readiness>>>,
    timers: Timers,
    pub(super) ring: Rc<Ring>,
    doorbell: Arc<Doorbell>,
    /// The tasks that wait for the doorbell.
    collectors: RefCell<Vec<Waker>>,
    /// How long it keeps looking before it sleeps.
    spin: Duration,
}

impl Reactor {
    /// Makes the one reactor of this thread.
    pub(super) fn install(
        ring: Rc<Ring>,
        doorbell: Arc<Doorbell>,
        spin: Duration,
    ) -> io::Result<Rc<Self>> {
        let (poll, timers) = (Poll::new()?, Timers::new()?);
        let watch = |fd: BorrowedFd<'_>| {
            poll.registry().register(&mut SourceFd(&fd.as_raw_fd()), WAKE_UP, Interest::READABLE)
        };
        [ring.bell(), doorbell.as_fd(), timers.as_fd()].into_iter().try_for_each(watch)?;
        let (poll, (sockets, collectors)) =
            (RefCell::new((poll, Events::with_capacity(EVENTS_PER_TURN))), Default::default());
        let reactor = Rc::new(Self { poll, sockets, timers, ring, doorbell, collectors, spin });
        Ok(CURRENT.with(|current| current.get_or_init(|| reactor).clone()))
    }

    pub(super) fn current() -> Rc<Self> {
        CURRENT.with(|current| current.get().expect("each core installs its reactor first").clone())
    }

    pub(super) fn wake_at_doorbell(&self, waker: &Waker) {
        let mut collectors = self.collectors.borrow_mut();
        if !collectors.iter().any(|known| known.will_wake(waker)) {
            collectors.push(waker.clone());
        }
    }

    /// Wakes the tasks for which something has happened. If `may_wait`, it waits for something.
    pub(super) fn turn(&self, may_wait: bool) {
        let began = Instant::now();
        let mut may_wait = may_wait && !self.timers.fire(began);
        while may_wait && began.elapsed() < self.spin {
            if self.look(false) {
                return;
            }
            std::hint::spin_loop();
        }
        may_wait = may_wait && self.timers.arm() && self.doorbell.fall_asleep();
        self.look(may_wait);
    }

    /// Says whether anything happened.
    fn look(&self, waits: bool) -> bool {
        let (poll, events) = &mut *self.poll.borrow_mut();
        // It fails only when it is interrupted, as it is by each of the ring's completions.
        let is_interrupted = poll.poll(events, (!waits).then_some(Duration::ZERO)).is_err();
        // First what votes and shares wait for.
        self.ring.reap();
        let has_letters = self.doorbell.answer();
        if has_letters {
            self.collectors.borrow_mut().drain(..).for_each(Waker::wake);
        }
        let sockets = self.sockets.borrow();
        for event in events.iter() {
            sockets.get(event.token().0).into_iter().for_each(|socket| socket.handle(event));
        }
        self.timers.fire(Instant::now()) || has_letters || is_interrupted || !events.is_empty()
    }
}
