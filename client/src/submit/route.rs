//! The parties that a submitter sends to under one config, and how it reaches each.
//!
//! A client starts with one router of each party, its *home*, which it picks at random so that a
//! crowd spreads out. A busy client dials the others too, and deals its frames to all in turn.

use std::ops::Range;
use std::time::{Duration, Instant};

use arma_wire::message::Version;
use arma_wire::{Network, NodeId, PartyId};

use super::SubmitOptions;
use super::rules::Rules;
use crate::Error;
use crate::link::Fault;

/// The pause before dialling again doubles from this.
const FIRST_REDIAL: Duration = Duration::from_millis(5);
/// It stays below this if the client needs the link, and otherwise below the second figure, since
/// thousands of clients may be dialling.
const LAST_REDIAL: Duration = Duration::from_millis(200);
const LAST_SPARE_REDIAL: Duration = Duration::from_secs(1);
/// After a wasted handshake it lies between these, needed or not, so that a rush thins out.
const BUSY_REDIAL: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(4)];

pub(super) struct Route {
    pub(super) party: PartyId,
    /// Their links have the slots from `first_slot` on.
    routers: Vec<Router>,
    first_slot: usize,
    home: usize,
    /// How the last link ended, until there is a new one.
    pub(super) fault: Option<Fault>,
    /// How many routers in a row have turned the client away for good.
    rejections: usize,
    /// When the last link ended, the pause that follows, and the part of it that this client takes.
    failed_at: Instant,
    redial: Duration,
    jitter: f32,
}

pub(super) struct Router {
    pub(super) node: NodeId,
    /// What to speak on its next link, or on the one that there is.
    pub(super) version: Version,
    is_welcomed: bool,
    failed_at: Option<Instant>,
    /// How many answers it owes, and since when it has given none.
    owed: usize,
    silent_since: Instant,
}

/// A route to each voting party, or to each that the options name, and the rules that go with them.
pub(super) fn plan(
    network: &Network,
    options: &SubmitOptions,
    now: Instant,
) -> Result<(Vec<Route>, Rules), Error> {
    let to = &options.to;
    if let Some(stranger) = to.iter().find(|party| !network.is_member(**party)) {
        return Err(Error::NoSuchParty(*stranger));
    }
    let gets = |party: &PartyId| to.contains(party) || to.is_empty() && network.is_voter(*party);
    let (home, mut slots) = (usize::from(rand::random::<u16>()), 0);
    let route = |party| {
        let router = |node| Router {
            node,
            version: Version::NEWEST,
            is_welcomed: false,
            failed_at: None,
            owed: 0,
            silent_since: now,
        };
        let routers: Vec<_> = network.routers_of(party).map(router).collect();
        let (home, first_slot) = (home % routers.len(), slots);
        slots += routers.len();
        Route {
            party,
            routers,
            first_slot,
            home,
            fault: None,
            rejections: 0,
            failed_at: now,
            redial: Duration::ZERO,
            jitter: 1.0,
        }
    };
    let routes: Vec<_> = network.members().filter(gets).map(route).collect();
    // Every learner may lie, on top of F voters.
    let witnesses = network.one_correct()
        + routes.iter().filter(|route| !network.is_voter(route.party)).count();
    let rules = Rules {
        accepting: routes.len() - if to.is_empty() { network.faults() } else { 0 },
        credible: witnesses.min(routes.len()),
        witnesses,
        until_ordered: options.until_ordered,
        sends_runs: options.sends_runs,
        most_frame_bytes: network.max_frame_bytes(),
        most_frame_transactions: network.max_frame_transactions(),
        in_force_after: network.since(),
    };
    Ok((routes, rules))
}

impl Route {
    pub(super) fn slots(&self) -> Range<usize> {
        self.first_slot..self.first_slot + self.routers.len()
    }

    pub(super) fn router(&self, slot: usize) -> &Router {
        &self.routers[slot - self.first_slot]
    }

    pub(super) fn has_spare(&self) -> bool {
        self.routers.len() > 1
    }

    /// Whether each of the party's routers has turned the client away for good.
    pub(super) fn is_rejected(&self) -> bool {
        self.rejections >= self.routers.len()
    }

    pub(super) fn is_linked(&self) -> bool {
        self.routers[self.home].is_welcomed
    }

    pub(super) fn home_slot(&self) -> usize {
        self.first_slot + self.home
    }

    /// When to dial this slot, which has no link.
    pub(super) fn dial_at(&self, slot: usize, is_needed: bool, spreads: bool) -> Option<Instant> {
        if slot == self.home_slot() {
            let longest = match &self.fault {
                Some(fault) if fault.wasted_handshake => BUSY_REDIAL[1],
                _ if is_needed || spreads => LAST_REDIAL,
                _ => LAST_SPARE_REDIAL,
            };
            return Some(self.failed_at + self.redial.min(longest).mul_f32(self.jitter));
        }
        let rested =
            self.router(slot).failed_at.map_or(self.failed_at, |at| at + LAST_SPARE_REDIAL);
        (spreads && self.is_linked()).then_some(rested)
    }

    /// The slot that takes this frame. Where parties have as many routers, it is the same at all.
    pub(super) fn deal(&mut self, frame: u64, now: Instant) -> usize {
        let (count, first) = (self.routers.len(), self.home + frame as usize % self.routers.len());
        let mut in_turn = (first..first + count).map(|at| at % count);
        let at = in_turn.find(|at| self.routers[*at].is_welcomed).unwrap_or(self.home);
        let router = &mut self.routers[at];
        if router.owed == 0 {
            router.silent_since = now;
        }
        router.owed += 1;
        self.first_slot + at
    }

    /// The longest that one of the routers has owed an answer and given none.
    pub(super) fn silence(&self, now: Instant) -> Duration {
        let owing = self.routers.iter().filter(|router| router.owed > 0);
        owing.map(|router| now - router.silent_since).max().unwrap_or_default()
    }

    pub(super) fn handle_welcome(&mut self, slot: usize) {
        self.routers[slot - self.first_slot].is_welcomed = true;
        (self.fault, self.rejections) = (None, 0);
    }

    pub(super) fn handle_answer(&mut self, slot: usize, now: Instant) {
        let router = &mut self.routers[slot - self.first_slot];
        (router.owed, router.silent_since) = (router.owed.saturating_sub(1), now);
        self.redial = Duration::ZERO;
    }

    /// Says whether the party's other links must end too. They must if this one had frames, since
    /// the party then gets every open frame afresh.
    pub(super) fn handle_fault(&mut self, slot: usize, fault: Fault, now: Instant) -> bool {
        let (is_home, router) =
            (slot == self.home_slot(), &mut self.routers[slot - self.first_slot]);
        if fault.refuses_version && !router.is_welcomed && router.version > Version::V1 {
            router.version = Version::V1;
            return false;
        }
        // The router may be back with a newer release.
        (router.version, router.failed_at) = (Version::NEWEST, Some(now));
        if !is_home && !router.is_welcomed {
            return false;
        }
        self.routers.iter_mut().for_each(|router| (router.is_welcomed, router.owed) = (false, 0));
        self.home = (slot - self.first_slot + 1) % self.routers.len();
        let [least, most] =
            if fault.wasted_handshake { BUSY_REDIAL } else { [FIRST_REDIAL, LAST_SPARE_REDIAL] };
        self.redial = (2 * self.redial).clamp(least, most);
        (self.failed_at, self.jitter) = (now, rand::random_range(0.5..1.0));
        self.rejections = if fault.lasting { self.rejections + 1 } else { 0 };
        self.fault = Some(fault);
        true
    }

    /// The slot to blame when the party as a whole fails the client.
    pub(super) fn slowest_slot(&self) -> usize {
        let owing = self.routers.iter().enumerate().filter(|(_, router)| router.owed > 0);
        self.first_slot
            + owing.min_by_key(|(_, it)| it.silent_since).map_or(self.home, |(at, _)| at)
    }
}
