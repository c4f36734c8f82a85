//! Where frames pass from the caller's thread to the driver's, and where a full submitter
//! makes the caller wait. It is locked once for a frame.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Wake;

use mio::Waker;

use super::draft::Draft;
use crate::Error;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Request {
    #[default]
    Continue,
    Finish,
    Abandon,
}

#[derive(Default)]
struct State {
    drafts: Vec<Draft>,
    used_bytes: usize,
    caller_waits: bool,
    request: Request,
    failure: Option<Error>,
}

pub(crate) struct FrameQueue {
    state: Mutex<State>,
    room: Condvar,
    waker: Waker,
    memory_bytes: usize,
}

/// Wakes the driver.
impl Wake for FrameQueue {
    fn wake(self: Arc<Self>) {
        self.wake_driver();
    }
}

impl FrameQueue {
    pub(super) fn new(waker: Waker, memory_bytes: usize) -> Self {
        Self { state: Mutex::default(), room: Condvar::new(), waker, memory_bytes }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        crate::waiting::lock(&self.state)
    }

    fn wake_driver(&self) {
        // If this fails, the driver's own tick finds the work.
        drop(self.waker.wake());
    }

    pub(super) fn put(&self, draft: Draft) -> Result<(), Error> {
        let mut state = self.lock();
        while state.used_bytes > self.memory_bytes && state.failure.is_none() {
            state.caller_waits = true;
            state = self.room.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        state.failure.clone().map_or(Ok(()), Err)?;
        state.used_bytes += draft.cost_bytes;
        state.drafts.push(draft);
        let is_first = state.drafts.len() == 1;
        drop(state);
        if is_first {
            self.wake_driver();
        }
        Ok(())
    }

    pub(super) fn finish(&self) {
        self.lock().request = Request::Finish;
        self.wake_driver();
    }

    pub(crate) fn abandon(&self) {
        self.lock().request = Request::Abandon;
        self.wake_driver();
    }

    /// Gives back the memory of frames that are through, and takes the new ones.
    pub(super) fn exchange(&self, freed_bytes: usize, drafts: &mut Vec<Draft>) -> Request {
        let mut state = self.lock();
        state.used_bytes -= freed_bytes;
        if state.caller_waits && state.used_bytes <= self.memory_bytes / 8 * 7 {
            state.caller_waits = false;
            self.room.notify_one();
        }
        std::mem::swap(&mut state.drafts, drafts);
        state.request
    }

    /// The first failure is the one that the caller hears.
    pub(super) fn fail(&self, error: Error) {
        self.lock().failure.get_or_insert(error);
        self.room.notify_one();
    }
}
