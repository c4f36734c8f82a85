//! How a node that a config has removed comes to stop.
//!
//! A removed party may be alone in holding the last batches and headers, and some transactions. So
//! it serves what it has, and its batchers forward their pools and follow the chain until those are
//! ordered. Each of its nodes finds out for itself when a quorum has assembled the block that
//! removed it.

use std::collections::BTreeMap;
use std::time::Duration;

use arma_wire::message::FetchHeaders;
use arma_wire::{BlockNumber, Message, Network, NodeId, PartyId, Role, Signer, Time};

use crate::follow::HEARTBEAT;
use crate::node::{Action, Outbox};

/// For this many blocks after its removal a party may still fetch and forward.
const GRACE_BLOCKS: u64 = 1 << 16;
/// Even a node with nothing to hand over stays this long, so that its clients learn of the change.
const LINGER: Duration = Duration::from_secs(1);
/// Asks for no header, and so only for how far a node has come.
const HOW_FAR: FetchHeaders = FetchHeaders { request: 0, from: BlockNumber(u64::MAX) };

/// Whether to heed a party that was removed so many blocks ago. What it gives is checked anyway.
pub(super) fn may_still_send(message: &Message, blocks_ago: u64) -> bool {
    match message {
        Message::Batch(_) | Message::Fetched(_) | Message::Headers(_) => true,
        Message::FetchHeaders(fetch) if *fetch == HOW_FAR => true,
        Message::Submit(..) | Message::FetchBatches(_) | Message::FetchHeaders(_) => {
            blocks_ago < GRACE_BLOCKS
        }
        _ => false,
    }
}

pub(super) struct Leaving {
    stays_until: Time,
    ask_at: Time,
    assembled: BTreeMap<PartyId, BlockNumber>,
}

impl Leaving {
    pub(super) fn if_removed(now: Time, signer: &Signer) -> Option<Self> {
        let (node, network) = (signer.node(), signer.network());
        let is_listed = network.is_member(node.party) && network.endpoint(node).is_some();
        (!is_listed).then(|| Self {
            stays_until: now + LINGER,
            ask_at: now,
            assembled: BTreeMap::new(),
        })
    }

    pub(super) fn hear(&mut self, from: NodeId, newest: BlockNumber) {
        if matches!(from.role, Role::Assembler(_)) {
            let assembled = self.assembled.entry(from.party).or_default();
            *assembled = newest.max(*assembled);
        }
    }

    /// Retires the node when it may go, and says when to call again.
    pub(super) fn poll(
        &mut self,
        now: Time,
        signer: &Signer,
        holds_transactions: bool,
        out: &mut Outbox,
    ) -> Time {
        if now < self.ask_at {
            return self.ask_at;
        }
        self.ask_at = now + HEARTBEAT;
        let (node, network) = (signer.node(), signer.network());
        // One that was removed before its party has no links to hand anything over on.
        let farewell = match network.endpoint(node).and(network.left_at(node.party)) {
            None => Some(format!("{node} was removed from the network's config, so it stops")),
            Some(block) => {
                let removed =
                    format!("party {} was removed from the network by block {block}", node.party);
                let outcome = match node.role {
                    Role::Router(_) => Some(""),
                    _ => self.handover(block, network, holds_transactions, out),
                };
                outcome.map(|outcome| format!("{removed}{outcome}, so its {} stops", node.role))
            }
        };
        if let Some(farewell) = farewell.filter(|_| now >= self.stays_until) {
            out.push(Action::Retire(farewell));
        }
        self.ask_at
    }

    /// How the handover ended, once it has.
    fn handover(
        &self,
        left_at: BlockNumber,
        network: &Network,
        holds_transactions: bool,
        out: &mut Outbox,
    ) -> Option<&'static str> {
        let assemblers = network.parties().flat_map(|party| network.assemblers_of(party));
        out.send_all(assemblers, &Message::FetchHeaders(HOW_FAR));
        let quorum_has = |block: BlockNumber| {
            let has = |party: &PartyId| self.assembled.get(party).is_some_and(|at| *at >= block);
            network.parties().filter(has).count() >= network.quorum()
        };
        match holds_transactions {
            false => quorum_has(left_at).then_some(", which a quorum has now assembled"),
            true => quorum_has(left_at.plus(GRACE_BLOCKS))
                .then_some(", too long ago to hand over what is still pooled"),
        }
    }
}
