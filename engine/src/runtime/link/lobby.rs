//! The connections of one listener that have not yet been welcomed.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::runtime::signal::Latch;

/// No connection is evicted sooner, so that a rush of honest ones cannot evict each other.
/// Meanwhile newer ones wait in the kernel's backlog.
const GRACE: Duration = Duration::from_millis(250);
/// While many connections are being welcomed, the others are likely to be honest too, and merely slow
/// for being so many. Evicting them would waste what they have cost.
const GRACE_IN_A_RUSH: Duration = Duration::from_secs(2);
/// A rush is this many within twice the grace. A trickle must not lengthen the stay of idle guests.
const RUSH: usize = 16;

#[derive(Default)]
pub(super) struct Lobby {
    /// By order of arrival.
    guests: RefCell<BTreeMap<u64, (Instant, Rc<Latch>)>>,
    arrivals: Cell<u64>,
    /// The last few.
    welcomed_at: RefCell<VecDeque<Instant>>,
}

/// Dropping it leaves the lobby.
pub(super) struct Place {
    lobby: Rc<Lobby>,
    number: u64,
    pub(super) evicted: Rc<Latch>,
}

impl Lobby {
    /// Evicts the oldest if `capacity` are here. `false` if it is too soon for that.
    pub(super) fn make_room(&self, capacity: usize, now: Instant) -> bool {
        let mut guests = self.guests.borrow_mut();
        let is_a_rush =
            self.welcomed_at.borrow().get(RUSH - 1).is_some_and(|at| now < *at + 2 * GRACE);
        if guests.len() >= capacity
            && let Some(oldest) = guests.first_entry()
            && now >= oldest.get().0 + if is_a_rush { GRACE_IN_A_RUSH } else { GRACE }
        {
            oldest.remove().1.set();
        }
        guests.len() < capacity
    }

    pub(super) fn evict_all(&self) {
        self.guests.take().into_values().for_each(|(_, evicted)| evicted.set());
    }

    pub(super) fn enter(self: &Rc<Self>, now: Instant) -> Place {
        let (number, evicted) = (self.arrivals.replace(self.arrivals.get() + 1), Rc::default());
        self.guests.borrow_mut().insert(number, (now, Rc::clone(&evicted)));
        Place { lobby: self.clone(), number, evicted }
    }
}

impl Place {
    pub(super) fn leave_welcomed(self, now: Instant) {
        let mut welcomed_at = self.lobby.welcomed_at.borrow_mut();
        welcomed_at.push_front(now);
        welcomed_at.truncate(RUSH);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.lobby.guests.borrow_mut().remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_lobby_evicts_its_oldest_after_the_grace() {
        let (lobby, now) = (Rc::new(Lobby::default()), Instant::now());
        let (oldest, newer) = (lobby.enter(now), lobby.enter(now));
        assert!(!lobby.make_room(2, now));
        assert!(lobby.make_room(2, now + GRACE));
        assert!(oldest.evicted.is_set() && !newer.evicted.is_set());
        drop(newer);
        assert!(lobby.make_room(1, now));
    }

    #[test]
    fn only_a_rush_of_welcomes_lengthens_the_grace() {
        for (welcomed, makes_room) in [(RUSH - 1, true), (RUSH, false)] {
            let (lobby, now) = (Rc::new(Lobby::default()), Instant::now());
            let _idle = lobby.enter(now);
            (0..welcomed).for_each(|_| lobby.enter(now).leave_welcomed(now));
            assert_eq!(lobby.make_room(1, now + GRACE), makes_room);
        }
    }
}
