//! A connection's share of something that all connections draw on.
//!
//! Each has a little of its own, so that no crowd shuts an ordinary client out. Beyond that it
//! borrows from a pool, up to a limit.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Semaphore;

pub(super) struct Quota {
    own: usize,
    most: usize,
    pool: Arc<Semaphore>,
    used: Cell<usize>,
}

impl Quota {
    pub(super) fn new(own: usize, most: usize, pool: Arc<Semaphore>) -> Rc<Self> {
        Rc::new(Self { own, most, pool, used: Cell::new(0) })
    }

    pub(super) fn claim(self: &Rc<Self>) -> Claim {
        Claim { quota: self.clone(), amount: 0 }
    }

    fn borrowed_at(&self, used: usize) -> usize {
        used.saturating_sub(self.own)
    }
}

/// What one stream holds. Dropping it gives that back.
pub(super) struct Claim {
    quota: Rc<Quota>,
    amount: usize,
}

impl Claim {
    /// Says whether there was room.
    pub(super) fn grow(&mut self, more: usize) -> bool {
        let (quota, before) = (&self.quota, self.quota.used.get());
        let loan = quota.borrowed_at(before + more) - quota.borrowed_at(before);
        let has_room = before + more <= quota.most
            && quota.pool.try_acquire_many(loan as u32).map(|permits| permits.forget()).is_ok();
        if has_room {
            quota.used.set(before + more);
            self.amount += more;
        }
        has_room
    }

    pub(super) fn release(&mut self) {
        let (quota, before) = (&self.quota, self.quota.used.get());
        quota.used.set(before - std::mem::take(&mut self.amount));
        quota.pool.add_permits(quota.borrowed_at(before) - quota.borrowed_at(quota.used.get()));
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.release();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_connection_takes_the_whole_pool_or_another_s_own_share() {
        let pool = Arc::new(Semaphore::new(10));
        let [mut first, mut second, mut third] =
            [(); 3].map(|()| Quota::new(2, 8, pool.clone()).claim());
        assert!(first.grow(8) && !first.grow(1));
        assert!(!second.grow(7) && second.grow(6));
        assert!(third.grow(2) && !third.grow(1));
        drop((first, second, third));
        assert_eq!(pool.available_permits(), 10);
    }
}
