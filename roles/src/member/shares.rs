//! Gives each other party a fair share of the node's time.
//!
//! A party's account pays for all that it makes the node do. It fills with a small part of the time
//! that passes, and with a multiple of the useful work that the node does, so a correct party's does not
//! run out at any load. One that has is rested: the driver reads nothing from that party until it has paid.
//!
//! A false signature rests its sender too, for longer each time.

use std::collections::BTreeMap;
use std::time::Duration;

use arma_wire::{Message, Network, PartyId, Time};

use crate::node::{Action, Outbox, cost};

/// A party may take one part in this many of the time of a node that has nothing to do.
const IDLE_DIVISOR: u32 = 25;
/// What an account can save up, besides the cost of a shard's unordered batches.
const SAVINGS: Duration = Duration::from_millis(200);
/// Shorter rests would cost more in timers than they save.
const SHORTEST_REST: Duration = Duration::from_millis(10);
const FIRST_PENALTY: Duration = Duration::from_secs(1);
const LONGEST_PENALTY: Duration = Duration::from_secs(64);

#[derive(Default)]
struct Account {
    /// To be set against all that an account could have had since the node started.
    spent: Duration,
    rests_until: Time,
    penalty: Duration,
    penalty_ends_at: Time,
}

#[derive(Default)]
pub(super) struct Shares {
    accounts: BTreeMap<PartyId, Account>,
    earned: Duration,
}

impl Shares {
    pub(super) fn earn(&mut self, amount: Duration) {
        self.earned += amount;
    }

    pub(super) fn charge(
        &mut self,
        now: Time,
        party: PartyId,
        amount: Duration,
        network: &Network,
        out: &mut Outbox,
    ) {
        let income = self.earned + now.since(Time::START) / IDLE_DIVISOR;
        let ahead_bytes = network.batches_ahead() * network.config().limits.batch_size.0;
        let savings = SAVINGS + cost::of_bytes(ahead_bytes as usize);
        let account = self.accounts.entry(party).or_default();
        account.spent = account.spent.max(income) + amount;
        let paid_at = now + account.spent.saturating_sub(income + savings) * IDLE_DIVISOR;
        if paid_at > now.max(account.rests_until) {
            account.rest(now, party, paid_at + SHORTEST_REST, out);
        }
    }

    /// A party that has behaved for as long as the longest penalty starts afresh.
    pub(super) fn penalise(&mut self, now: Time, party: PartyId, out: &mut Outbox) {
        let account = self.accounts.entry(party).or_default();
        if now < account.penalty_ends_at {
            return;
        }
        let is_relapse = now < account.penalty_ends_at + LONGEST_PENALTY;
        let doubled = account.penalty * if is_relapse { 2 } else { 0 };
        account.penalty = doubled.clamp(FIRST_PENALTY, LONGEST_PENALTY);
        account.penalty_ends_at = now + account.penalty;
        account.rest(now, party, account.rests_until.max(account.penalty_ends_at), out);
    }

    /// For what the driver had read before a rest began.
    pub(super) fn admits(&self, now: Time, party: PartyId, message: &Message) -> bool {
        let is_fetch = matches!(message, Message::FetchBatches(_) | Message::FetchHeaders(_));
        self.accounts.get(&party).is_none_or(|account| {
            now >= if is_fetch { account.rests_until } else { account.penalty_ends_at }
        })
    }
}

impl Account {
    fn rest(&mut self, now: Time, party: PartyId, until: Time, out: &mut Outbox) {
        self.rests_until = until;
        out.push(Action::Rest(party, until.since(now)));
    }
}
