use arma_roles::node::Peer;
use arma_wire::message::{Answer, Answers, Origin, Outcome, Parcel};
use arma_wire::{Message, Transactions};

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
        let (Peer::Node(router), Message::Parcels(parcels)) = (from, &message) else {
            return Some(message);
        };
        let block = node.ledger.newest().number;
        let accept = |(parcel, _): &(Parcel, _)| Answer {
            frame: parcel.submit.frame,
            outcome: Outcome::Accepted,
            block,
            refused: Vec::new(),
            ordered: Vec::new(),
            repeats: 0,
        };
        let of_clients =
            parcels.iter().filter(|(parcel, _)| matches!(parcel.origin, Origin::Client(_)));
        let answers =
            Answers { block, answers: of_clients.map(accept).collect(), ..Answers::default() };
        node.sends.push((router, Message::Answers(answers)));

        let spared = |transaction: &&[u8]| (self.spares)(node.network().payload_of(transaction));
        let rest = |(parcel, transactions): &(Parcel, Transactions)| {
            let rest: Transactions = transactions.iter().filter(spared).collect();
            (!rest.is_empty()).then(|| (parcel.clone(), rest))
        };
        Some(Message::Parcels(parcels.iter().filter_map(rest).collect()))
    }
}
