use arma_roles::node::Peer;
use arma_wire::Message;
use arma_wire::message::{Answer, Outcome};

use super::{Behaviour, Hijack};

/// Tells clients that it accepted their transactions, and keeps them from its batchers.
#[derive(Debug)]
pub struct Censor {
    spares: fn(&[u8]) -> bool,
}

impl Censor {
    pub fn all() -> Self {
        Self { spares: |_| false }
    }

    /// Orders some transactions, so that its terms look healthy.
    pub(super) fn half() -> Self {
        Self { spares: |payload| payload.last().is_some_and(|byte| byte % 2 == 0) }
    }

    /// Censors the payloads that start with `sell`.
    pub fn sellers() -> Self {
        Self { spares: |payload| !payload.starts_with(b"sell") }
    }
}

impl Behaviour for Censor {
    fn hears(&mut self, node: &mut Hijack, from: Peer, message: Message) -> Option<Message> {
        let (Peer::Node(router), Message::Parcel(parcel, transactions)) = (from, &message) else {
            return Some(message);
        };
        if parcel.forwarder.is_none() {
            let answer = Answer {
                frame: parcel.submit.frame,
                outcome: Outcome::Accepted,
                block: node.ledger.newest().number,
                refused: Vec::new(),
                ordered: Vec::new(),
                repeats: 0,
            };
            node.sends.push((router, Message::Answer(answer)));
        }
        let spared = |transaction: &&[u8]| (self.spares)(node.network().payload_of(transaction));
        let rest: arma_wire::Transactions = transactions.iter().filter(spared).collect();
        (!rest.is_empty()).then_some(Message::Parcel(*parcel, rest))
    }
}
