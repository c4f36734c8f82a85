//! Whom a consenter reaches, and whom it hears from.
//!
//! A link carries messages one way. So a consenter that listens where nobody dials reaches all
//! the others, and hears none.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use arma_wire::message::Version;
use arma_wire::{NodeId, PartyId, Signer, Time};

use crate::follow::HEARTBEAT;
use crate::follow::SILENCE;

/// How long a quorum may be reached and not heard before that is worth a warning.
const DEAF_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Peers {
    /// What the last link to each node spoke.
    versions: BTreeMap<NodeId, Version>,
    linked: BTreeSet<NodeId>,
    heard_at: BTreeMap<PartyId, Time>,
    /// Of the other voters, as of the last [`Self::review`].
    pub(super) reaches: Vec<PartyId>,
    pub(super) hears: Vec<PartyId>,
    warn_at: Time,
    /// Those that are late with a heartbeat by `timeouts.unreachable`, while a quorum is not.
    pub(super) unheard: Vec<PartyId>,
    /// When it last looked for those, and since when it has run without a gap.
    watched: Option<(Time, Time)>,
    /// When it last lacked a quorum, and last lacked its link to each party.
    cut_off_at: Time,
    unlinked_at: BTreeMap<PartyId, Time>,
}

impl Peers {
    /// A link that is down has no version.
    pub(super) fn handle_link(&mut self, node: NodeId, version: Option<Version>) {
        self.versions.extend(version.map(|version| (node, version)));
        if version.is_some() {
            self.linked.insert(node)
        } else {
            self.linked.remove(&node)
        };
    }

    pub(super) fn hear(&mut self, now: Time, party: PartyId) {
        self.heard_at.insert(party, now);
    }

    pub(super) fn version(&self, node: NodeId) -> Option<Version> {
        self.versions.get(&node).copied()
    }

    /// Call it in each turn. Says whether `unheard` has changed, and when to call again.
    pub(super) fn watch(&mut self, now: Time, signer: &Signer) -> (bool, Time) {
        let network = signer.network();
        // After a gap the others' messages may be waiting unread.
        let is_unbroken = |(last, _): &(Time, Time)| now < *last + HEARTBEAT + HEARTBEAT / 4;
        let since = self.watched.filter(is_unbroken).map_or(now, |(_, since)| since);
        self.watched = Some((now, since));
        let patience = HEARTBEAT + network.config().timeouts.unreachable;
        let due_at = |party: &PartyId| {
            self.heard_at.get(party).map_or(since, |at| since.max(*at)) + patience
        };
        let others = network.parties().filter(|party| *party != signer.party());
        let mut unheard = Vec::from_iter(others.clone().filter(|party| now >= due_at(party)));
        if network.size() - unheard.len() < network.quorum() {
            unheard.clear();
        }
        let wake_at = others.map(|party| due_at(&party)).filter(|at| *at > now).min();
        (
            std::mem::replace(&mut self.unheard, unheard) != self.unheard,
            wake_at.unwrap_or(Time::NEVER),
        )
    }

    /// Whether both a quorum and the party have been there for a while, so that no outage explains a delay.
    pub(super) fn has_been_steady(&self, now: Time, party: PartyId) -> bool {
        let unlinked_at = self.unlinked_at.get(&party).copied().unwrap_or_default();
        now >= self.cut_off_at.max(unlinked_at) + SILENCE
    }

    /// Call it with each heartbeat.
    pub(super) fn review(&mut self, now: Time, signer: &Signer) {
        let (network, node) = (signer.network(), signer.node());
        let others = || network.parties().filter(|party| *party != node.party);

        self.reaches = others().filter(|party| self.linked.contains(&party.consenter())).collect();
        self.hears = others()
            .filter(|party| self.heard_at.get(party).is_some_and(|at| now < *at + SILENCE))
            .collect();

        if self.hears.len() + 1 < network.quorum() {
            self.cut_off_at = now;
        }
        let unlinked = others().filter(|party| !self.reaches.contains(party));
        self.unlinked_at.extend(unlinked.map(|party| (party, now)));

        let is_deaf = self.hears.is_empty() && self.reaches.len() + 1 >= network.quorum().max(2);
        if !is_deaf || self.warn_at == Time::START {
            self.warn_at = now + DEAF_PATIENCE;
        } else if let Some(own) = network.endpoint(node).filter(|_| now >= self.warn_at) {
            self.warn_at = Time::NEVER;
            tracing::warn!(%node, "it reaches other parties, and none reaches it; check that {} leads \
                here from their hosts, and that no firewall is in the way", own.address);
        }
    }
}
