//! The parties that a submitter sends to under one config, and how it reaches each.

use std::time::{Duration, Instant};

use arma_wire::{Network, NodeId, PartyId};

use super::SubmitOptions;
use super::pending::Rules;
use crate::Error;
use crate::link::Fault;

/// The pause before dialling again. It doubles up to the second figure.
const FIRST_REDIAL: Duration = Duration::from_millis(5);
const LAST_REDIAL: Duration = Duration::from_millis(200);

pub(super) struct Route {
    pub(super) party: PartyId,
    routers: Vec<NodeId>,
    current: usize,
    pub(super) dial_at: Instant,
    pub(super) redial: Duration,
    /// How the last link ended, until there is a new one.
    pub(super) fault: Option<Fault>,
    /// How many routers in a row have turned the client away for good.
    rejections: usize,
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
    let route = |party| {
        let routers: Vec<_> = network.routers_of(party).collect();
        let (current, redial) = (rand::random_range(0..routers.len()), Duration::ZERO);
        Route { party, routers, current, dial_at: now, redial, fault: None, rejections: 0 }
    };
    let routes: Vec<_> = network.members().filter(gets).map(route).collect();
    let learners = routes.iter().filter(|route| !network.is_voter(route.party)).count();
    let rules = Rules {
        accepting: routes.len() - if to.is_empty() { network.faults() } else { 0 },
        // Every learner may lie, on top of F voters.
        credible: (network.one_correct() + learners).min(routes.len()),
        until_ordered: options.until_ordered,
        most_frame_bytes: network.max_frame_bytes(),
        in_force_after: network.since(),
    };
    Ok((routes, rules))
}

impl Route {
    pub(super) fn router(&self) -> NodeId {
        self.routers[self.current]
    }

    pub(super) fn has_spare(&self) -> bool {
        self.routers.len() > 1
    }

    /// Whether each of the party's routers has turned the client away for good.
    pub(super) fn is_rejected(&self) -> bool {
        self.rejections >= self.routers.len()
    }

    pub(super) fn handle_welcome(&mut self) {
        (self.fault, self.rejections) = (None, 0);
    }

    /// Goes on to the party's next router.
    pub(super) fn handle_fault(&mut self, fault: Fault, now: Instant) {
        self.current = (self.current + 1) % self.routers.len();
        self.redial = (2 * self.redial).clamp(FIRST_REDIAL, LAST_REDIAL);
        self.dial_at = now + self.redial;
        self.rejections = if fault.lasting { self.rejections + 1 } else { 0 };
        self.fault = Some(fault);
    }
}
