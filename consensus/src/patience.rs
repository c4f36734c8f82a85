//! Judges each proposer by its speed.
//!
//! A turn may take three times what decisions usually do. What it takes beyond that comes out of the
//! proposer's reserve, which holds `timeouts.propose` and refills with a sixteenth of the time. A voter
//! waits for a proposal only as long as the reserve lasts, and refuses a turn to a proposer that has
//! overdrawn it. Either way the next header lists that party as skipped.
//!
//! When more than F parties are low, the fault is the network's or this party's, and all get the whole
//! timeout.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use arma_wire::{Network, PartyId, Time};

/// The usual time is the median of this many decisions.
const SAMPLES: usize = 15;
const REFILL_DIVISOR: u32 = 16;

#[derive(Default)]
pub(crate) struct Patience {
    recent: VecDeque<Duration>,
    usual: Option<Duration>,
    /// When each party's reserve is full again.
    full_at: BTreeMap<PartyId, Time>,
    /// Since when this consenter has held a complete set for the block.
    held_since: Option<Time>,
    /// Since when the block's first proposer has surely had something to propose.
    turn_since: Option<Time>,
    is_turn_over: bool,
}

impl Patience {
    /// From a proposal to its decision. `None` until enough were seen.
    pub(crate) fn usual(&self) -> Option<Duration> {
        self.usual
    }

    /// When to send the proposer this consenter's sets, which it may lack.
    pub(crate) fn remind_at(&mut self, holds_since: Time) -> Time {
        let since = *self.held_since.get_or_insert(holds_since);
        let usual = self.usual.filter(|_| self.turn_since.is_none() && !self.is_turn_over);
        usual.map_or(Time::NEVER, |usual| since + usual)
    }

    /// The proposer has been reminded, or has proposed.
    pub(crate) fn begin_turn(&mut self, now: Time) {
        self.turn_since.get_or_insert(now);
    }

    /// When to give up on the first proposal.
    pub(crate) fn ends_at(&self, now: Time, proposer: PartyId, network: &Network) -> Time {
        match self.turn_since.zip(self.usual) {
            Some((since, usual)) if self.is_fair(now, network) => {
                let reserve = network.config().timeouts.propose;
                since + 2 * usual + reserve.saturating_sub(self.used(now, proposer))
            }
            _ => Time::NEVER,
        }
    }

    pub(crate) fn is_low(&self, now: Time, party: PartyId, network: &Network) -> bool {
        2 * self.used(now, party) > network.config().timeouts.propose
    }

    pub(crate) fn refuses(&self, now: Time, proposer: PartyId, network: &Network) -> bool {
        self.used(now, proposer) > network.config().timeouts.propose && self.is_fair(now, network)
    }

    /// The turn does not count, as this consenter took no real part in it.
    pub(crate) fn excuse_turn(&mut self) {
        self.is_turn_over = true;
    }

    /// The first round has ended. One turn costs at most half of the reserve, so that a stall of the
    /// whole network does not overdraw it.
    pub(crate) fn end_turn(&mut self, now: Time, proposer: PartyId, network: &Network) {
        let was_over = std::mem::replace(&mut self.is_turn_over, true);
        let Some(took) = self.turn_since.filter(|_| !was_over).map(|since| now.since(since)) else {
            return;
        };
        let timeouts = &network.config().timeouts;
        let excess = self.usual.map_or(Duration::ZERO, |usual| took.saturating_sub(3 * usual));
        let used = self.used(now, proposer) + excess.min(timeouts.propose / 2);
        self.full_at.insert(proposer, now + used.min(2 * timeouts.propose) * REFILL_DIVISOR);

        if self.recent.len() == SAMPLES {
            self.recent.pop_front();
        }
        self.recent.push_back(took);
        let mut sorted = Vec::from(self.recent.clone());
        sorted.sort_unstable();
        self.usual = (sorted.len() == SAMPLES).then(|| sorted[SAMPLES / 2].max(timeouts.vote / 50));
    }

    pub(crate) fn next_block(&mut self) {
        (self.held_since, self.turn_since, self.is_turn_over) = (None, None, false);
    }

    fn used(&self, now: Time, party: PartyId) -> Duration {
        self.full_at.get(&party).map_or(Duration::ZERO, |at| at.since(now) / REFILL_DIVISOR)
    }

    fn is_fair(&self, now: Time, network: &Network) -> bool {
        network.parties().filter(|it| self.is_low(now, *it, network)).count() <= network.faults()
    }
}
