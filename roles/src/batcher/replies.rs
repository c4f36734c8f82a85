//! What a batcher has to tell its party's routers, gathered into one message for each in a turn.

use std::collections::BTreeMap;

use arma_wire::message::{Answer, Answers, Receipt, Recipient, Sessions};
use arma_wire::{BlockNumber, Message, NodeId};

use super::chain::Chain;
use crate::node::Outbox;

/// A message ends once it has this many answers, receipts and ranges, so that it fits any link.
const MESSAGE_ITEMS: usize = 8192;

#[derive(Default)]
pub(super) struct Replies {
    /// For each router, its messages and the items in the last.
    unsent: BTreeMap<NodeId, (Vec<Answers>, usize)>,
    /// These follow the receipts, so that a client hears what was ordered before that it is fenced.
    sessions: Vec<(NodeId, Message)>,
    stale_below: BlockNumber,
}

impl Replies {
    pub(super) fn answer(&mut self, router: NodeId, answer: Answer) {
        self.message_for(router, 1 + answer.ordered.len()).answers.push(answer);
    }

    pub(super) fn receipt(&mut self, router: NodeId, to: Recipient, receipt: Receipt) {
        self.message_for(router, 1 + receipt.ranges.len()).receipts.push((to, receipt));
    }

    pub(super) fn sessions(&mut self, router: NodeId, to: Recipient, sessions: Sessions) {
        self.sessions.push((router, Message::SessionsFor((to, sessions))));
    }

    pub(super) fn send(&mut self, chain: &Chain, out: &mut Outbox) {
        let (block, stale_below) = (chain.applied, chain.window.stale_below());
        if std::mem::replace(&mut self.stale_below, stale_below) != stale_below {
            for router in chain.newest.routers_of(chain.signer.party()) {
                self.message_for(router, 0);
            }
        }
        for (router, (messages, _)) in std::mem::take(&mut self.unsent) {
            for answers in messages {
                out.send(router, Message::Answers(Answers { block, stale_below, ..answers }));
            }
        }
        self.sessions.drain(..).for_each(|(router, message)| out.send(router, message));
    }

    fn message_for(&mut self, router: NodeId, more_items: usize) -> &mut Answers {
        let (messages, items) = self.unsent.entry(router).or_default();
        if messages.is_empty() || *items >= MESSAGE_ITEMS {
            *items = 0;
            messages.push(Answers::default());
        }
        *items += more_items;
        messages.last_mut().expect("there is one by now")
    }
}
