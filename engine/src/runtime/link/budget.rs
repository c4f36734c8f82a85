//! The memory that clients' half-read frames may hold.
//!
//! A frame that finds none waits, unread. While any does, a frame that has held memory for too
//! long loses its connection. Memory then goes to the oldest and the newest waiter in turn, so
//! that none starves, and a crowd of dribblers does not keep a newcomer waiting behind it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use crate::runtime::signal::Latch;

/// The limit on connections bounds frames up to this size well enough.
const FREE_BYTES: usize = 16 << 10;
/// How long a frame may take while others wait for its memory.
const CONTENDED_FRAME_TIME: Duration = Duration::from_secs(1);

pub(super) struct Budget {
    limit_bytes: usize,
    used_bytes: Cell<usize>,
    waiting: RefCell<VecDeque<Rc<Request>>>,
    is_newest_next: Cell<bool>,
}

struct Request {
    bytes: usize,
    granted: Latch,
}

/// Dropping it gives the memory back, or stops waiting for it.
pub(super) struct Grant<'a> {
    budget: &'a Budget,
    request: Rc<Request>,
}

impl Budget {
    pub(super) fn new(limit_bytes: usize) -> Self {
        let (used_bytes, waiting, is_newest_next) = Default::default();
        Self { limit_bytes, used_bytes, waiting, is_newest_next }
    }

    /// `None` for a frame that is too small to count.
    pub(super) async fn grant(&self, bytes: usize, before_waiting: impl Fn()) -> Option<Grant<'_>> {
        let grant = (bytes > FREE_BYTES).then(|| self.request(bytes))?;
        if !grant.request.granted.is_set() {
            before_waiting();
            grant.request.granted.wait().await;
        }
        Some(grant)
    }

    fn request(&self, bytes: usize) -> Grant<'_> {
        let request = Rc::new(Request { bytes, granted: Latch::default() });
        self.waiting.borrow_mut().push_back(request.clone());
        self.serve();
        Grant { budget: self, request }
    }

    fn serve(&self) {
        let mut waiting = self.waiting.borrow_mut();
        loop {
            let (used, is_newest_next) = (self.used_bytes.get(), self.is_newest_next.get());
            let fits = |next: &mut Rc<Request>| used == 0 || used + next.bytes <= self.limit_bytes;
            let next =
                if is_newest_next { waiting.pop_back_if(fits) } else { waiting.pop_front_if(fits) };
            let Some(next) = next else { return };
            self.used_bytes.set(used + next.bytes);
            self.is_newest_next.set(!is_newest_next);
            next.granted.set();
        }
    }
}

impl Grant<'_> {
    pub(super) fn is_overdue(&self, taken: Duration) -> bool {
        taken > CONTENDED_FRAME_TIME && !self.budget.waiting.borrow().is_empty()
    }
}

impl Drop for Grant<'_> {
    fn drop(&mut self) {
        let budget = self.budget;
        if self.request.granted.is_set() {
            budget.used_bytes.set(budget.used_bytes.get() - self.request.bytes);
        } else {
            budget.waiting.borrow_mut().retain(|other| !Rc::ptr_eq(other, &self.request));
        }
        budget.serve();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: usize = 1 << 20;

    fn granted(grants: &[Grant<'_>]) -> Vec<bool> {
        grants.iter().map(|grant| grant.request.granted.is_set()).collect()
    }

    #[test]
    fn freed_memory_goes_to_the_oldest_and_the_newest_in_turn() {
        let budget = Budget::new(2 * FRAME);
        let holders = [(); 2].map(|()| budget.request(FRAME));
        let waiters = [(); 4].map(|()| budget.request(FRAME));
        assert_eq!(granted(&waiters), [false; 4]);
        drop(holders);
        assert_eq!(granted(&waiters), [true, false, false, true]);
        drop(waiters);
        assert_eq!(budget.used_bytes.get(), 0);
    }

    #[test]
    fn a_slow_frame_is_overdue_only_while_another_waits() {
        let (budget, long) = (Budget::new(FRAME), 2 * CONTENDED_FRAME_TIME);
        let holder = budget.request(FRAME);
        let waiter = budget.request(FRAME);
        assert!(holder.is_overdue(long) && !holder.is_overdue(Duration::ZERO));
        drop(waiter);
        assert!(!holder.is_overdue(long));
    }
}
