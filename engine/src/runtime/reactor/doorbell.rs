//! How one core tells another that a letter waits. It costs a system call only if that one sleeps.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use crossbeam::utils::CachePadded;
use rustix::event::{EventfdFlags, eventfd};

const AWAKE: u8 = 0;
const RUNG: u8 = 1;
const ASLEEP: u8 = 2;

pub(crate) struct Doorbell {
    state: CachePadded<AtomicU8>,
    bell: OwnedFd,
}

impl Doorbell {
    pub(crate) fn new() -> io::Result<Arc<Self>> {
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Arc::new(Self { state: AtomicU8::new(AWAKE).into(), bell }))
    }

    /// All that was written before is seen by the core that answers.
    pub(crate) fn ring(&self) {
        if self.state.swap(RUNG, AcqRel) == ASLEEP {
            // It fails only after 2^64 rings.
            rustix::io::write(&self.bell, &1u64.to_ne_bytes()).ok();
        }
    }

    /// False if it has rung since the last answer.
    pub(super) fn fall_asleep(&self) -> bool {
        self.state.compare_exchange(AWAKE, ASLEEP, AcqRel, Acquire).is_ok()
    }

    /// Says whether it has rung.
    pub(super) fn answer(&self) -> bool {
        self.state.load(Acquire) != AWAKE && self.state.swap(AWAKE, AcqRel) == RUNG
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
