//! What a batcher knows of its links to the shard's other batchers. It outlasts a term.
//!
//! A link is made by sending on it, and only a link that was made is seen to break. So while work
//! waits, a batcher tries those to the primary and to the next F, unless they are up. A dead
//! successor then costs no second wait. What comes *from* a node says nothing of the link to it.

use std::collections::BTreeMap;

use arma_wire::PartyId;
use arma_wire::message::{Tip, Version};
use arma_wire::{Message, NodeId, ShardId, Signer, Time};

use crate::follow::SILENCE;
use crate::node::Outbox;

#[derive(Clone, Copy, PartialEq)]
enum Link {
    Up(Version),
    /// With the time since which work has been waiting too.
    Down(Option<Time>),
}

#[derive(Default)]
pub(super) struct Links {
    /// Without those that were never tried.
    links: BTreeMap<NodeId, Link>,
    probe_at: Time,
    /// The parties of which the consenter hears nothing, and until when its word holds.
    unheard: (Vec<PartyId>, Time),
}

impl Links {
    /// A link that is down has no version.
    pub(super) fn handle(&mut self, node: NodeId, version: Option<Version>) {
        let link = self.links.entry(node).or_insert(Link::Down(None));
        match version {
            Some(version) => *link = Link::Up(version),
            None if matches!(link, Link::Up(_)) => *link = Link::Down(None),
            None => {}
        }
    }

    pub(super) fn speaks(&self, node: NodeId, least: Version) -> bool {
        matches!(self.links.get(&node), Some(Link::Up(version)) if *version >= least)
    }

    pub(super) fn has_old_peer(&self) -> bool {
        self.links.values().any(|link| *link == Link::Up(Version::V1))
    }

    pub(super) fn handle_unheard(&mut self, now: Time, parties: Vec<PartyId>) {
        self.unheard = (parties, now + SILENCE);
    }

    /// A host that is frozen or cut off leaves its links open.
    pub(super) fn is_unheard(&self, now: Time, party: PartyId) -> bool {
        now < self.unheard.1 && self.unheard.0.contains(&party)
    }

    /// Since when the link has been down while work waited.
    pub(super) fn down_since(&self, node: NodeId) -> Option<Time> {
        match self.links.get(&node)? {
            Link::Down(since) => *since,
            Link::Up(_) => None,
        }
    }

    /// Says when to call again.
    pub(super) fn probe(
        &mut self,
        now: Time,
        signer: &Signer,
        (shard, tip): (ShardId, Tip),
        has_work: bool,
        out: &mut Outbox,
    ) -> Time {
        let network = signer.network();
        let primaries = (0..=network.faults() as u64)
            .map(|ahead| network.primary(shard, tip.term.plus(ahead)).batcher(shard));
        let is_doubtful =
            |node: &NodeId| *node != signer.node() && !self.speaks(*node, Version::V1);
        let doubtful = Vec::from_iter(primaries.filter(|_| has_work).filter(is_doubtful));
        for (node, link) in &mut self.links {
            if let Link::Down(since) = link {
                *since = doubtful.contains(node).then(|| since.unwrap_or(now));
            }
        }
        if doubtful.is_empty() {
            return Time::NEVER;
        }
        if now >= self.probe_at {
            self.probe_at = now + network.config().timeouts.unreachable / 4;
            out.send_all(doubtful, &Message::Tip(tip));
        }
        self.probe_at
    }
}
