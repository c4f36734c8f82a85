//! A submitter's own thread: takes the caller's drafts, and gives the driver its turns.

use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::SubmitOptions;
use super::driver::Driver;
use super::frame_queue::{FrameQueue, Request};
use super::report::{Listener, Summary};
use crate::poller::Poller;
use crate::{Client, Error};

pub(super) struct Worker {
    driver: Driver,
    poller: Poller,
    frame_queue: Arc<FrameQueue>,
}

impl Worker {
    pub(super) fn new(
        client: &Client,
        options: SubmitOptions,
        listener: Listener,
    ) -> Result<(Self, Arc<FrameQueue>), Error> {
        let poller = Poller::new()?;
        let frame_queue = Arc::new(FrameQueue::new(poller.waker()?, options.memory_bytes));
        let driver = Driver::new(client, options, listener, poller.links(client, 0, 0))?;
        Ok((Self { driver, poller, frame_queue: frame_queue.clone() }, frame_queue))
    }

    pub(super) fn run(mut self) -> Result<Summary, Error> {
        self.serve().inspect_err(|error| self.frame_queue.fail(error.clone()))?;
        Ok(self.driver.summary())
    }

    fn serve(&mut self) -> Result<(), Error> {
        let Self { driver, poller, frame_queue } = self;
        let (waker, mut drafts) = (Waker::from(frame_queue.clone()), Vec::new());
        let mut freed_bytes = 0;
        loop {
            let now = Instant::now();
            driver.receive(now, &waker)?;
            freed_bytes += driver.dispatch.take_freed_bytes();
            let request = frame_queue.exchange(freed_bytes, &mut drafts);
            drafts.drain(..).for_each(|draft| driver.dispatch.handle_draft(draft));
            let sleep = driver.send(now)?;
            if request == Request::Abandon || request == Request::Finish && driver.is_through(now) {
                return Ok(());
            }
            // The caller may be waiting for the room that this turn has freed.
            freed_bytes = driver.dispatch.take_freed_bytes();
            poller.wait_for(
                &mut driver.links,
                if freed_bytes > 0 { Duration::ZERO } else { sleep },
            )?;
        }
    }
}

/// Keeps the caller from waiting for ever if its listener panics.
impl Drop for Worker {
    fn drop(&mut self) {
        self.frame_queue.fail(Error::System("the submitter's thread has ended".into()));
    }
}
