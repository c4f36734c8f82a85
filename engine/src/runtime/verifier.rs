//! The consensus pool's extra cores, which check signatures ahead of the consenter.

use std::future::poll_fn;
use std::sync::Arc;

use arma_roles::vouch;
use arma_wire::{Message, Network, NodeId};

use super::mailbox::{Allowance, Collector, Letter, Mailbox};
use super::site::Core;

/// What one verifier may have waiting or on its way back.
const ALLOWANCE_BYTES: usize = 2 << 20;

/// The consenter's side of the pool, which may be empty.
pub(super) struct Verifiers(Vec<(Arc<Mailbox>, Allowance)>);

impl Verifiers {
    pub(super) fn new(mailboxes: &[Arc<Mailbox>]) -> Self {
        let paired = |mailbox: &Arc<Mailbox>| (mailbox.clone(), Allowance::new(ALLOWANCE_BYTES));
        Self(mailboxes.iter().map(paired).collect())
    }

    /// Gives the message back if it has no signatures or the pool has no room. The consenter
    /// then checks it itself.
    pub(super) fn offer(&self, from: NodeId, message: Message) -> Option<Message> {
        // One sender's messages take one path, so that they stay in order.
        let path = match &message {
            Message::Share(share) => share.batch.place.shard.index(),
            Message::Complaint(complaint) => complaint.shard.index(),
            Message::Vote(_) => 0,
            _ => return Some(message),
        } + usize::from(from.party.0);
        let Some((mailbox, allowance)) = path.checked_rem(self.0.len()).map(|at| &self.0[at])
        else {
            return Some(message);
        };
        let Some(_postage) = allowance.pay_for(&message) else { return Some(message) };
        mailbox.post(Letter { from, message, vouched: None, _postage });
        None
    }
}

pub(super) async fn verify(
    core: &Core,
    network: impl Fn() -> Arc<Network>,
    collector: Collector,
    consenter: &Mailbox,
) {
    loop {
        poll_fn(|cx| collector.poll_letters(cx)).await;

        while let Some(letter) = collector.take() {
            consenter.post(Letter { vouched: Some(vouch(&network(), &letter.message)), ..letter });
            core.pacer.pause().await;
        }
    }
}
