//! Which messages each link may carry.

use arma_wire::message::{Outline, OutlineV1};
use arma_wire::{Message, NodeId, Role};

use super::Peer;

/// Whether a correct `from` ever sends `message` to `to`, once the greeting is over.
pub fn may_send(from: Peer, to: NodeId, message: &Message) -> bool {
    match from {
        Peer::Client(_) => matches!(
            (to.role, message),
            (
                Role::Router(_),
                Message::Submit(..)
                    | Message::Subscribe(_)
                    | Message::AskSessions(_)
                    | Message::Reconfigure(_)
                    | Message::AskStatus(_)
            ) | (
                Role::Assembler(_),
                Message::Read(_)
                    | Message::ReadShards(_)
                    | Message::AskStatus(_)
                    | Message::AskHealth(_)
            )
        ),
        Peer::Node(from) => {
            between_any_parties(from, to.role, message)
                || (from.party == to.party && within_a_party(from.role, to.role, message))
        }
    }
}

fn between_any_parties(from: NodeId, to: Role, message: &Message) -> bool {
    use Role::{Assembler, Batcher, Consenter, Router};
    let both_keep = |shard| {
        [from.role, to].iter().all(|role| matches!(role, Assembler(_)) || *role == Batcher(shard))
    };
    match (from.role, to, message) {
        (_, _, Message::Configs(_) | Message::AskConfigs(_)) => true,
        (Batcher(_), Router(_), Message::Submit(..)) => true,
        (
            Batcher(ours),
            Batcher(theirs),
            Message::Tip(_) | Message::Missed(_) | Message::Ping(_) | Message::Pong(_),
        ) => ours == theirs,
        (
            Batcher(ours),
            Batcher(theirs),
            Message::Outline(Outline { header, .. }, _)
            | Message::Lacking(Outline { header, .. })
            | Message::OutlineV1(OutlineV1 { header, .. }),
        ) => ours == theirs && header.place.shard == ours,
        (_, _, Message::Batch(batch)) => both_keep(batch.place().shard),
        (_, _, Message::FetchBatches(fetch)) => both_keep(fetch.shard),
        (_, _, Message::Fetched(fetched)) => both_keep(fetched.shard),
        (Batcher(shard), Consenter, Message::Share(share)) => {
            share.signer == from.party && share.batch.place.shard == shard
        }
        (Batcher(shard), Consenter, Message::Complaint(complaint)) => {
            complaint.signer == from.party && complaint.shard == shard
        }
        (Consenter, Consenter, Message::Share(share)) => share.signer == from.party,
        (Consenter, Consenter, Message::Vote(vote)) => vote.signer == from.party,
        (
            Consenter,
            Consenter,
            Message::Sets(_)
            | Message::Change(_)
            | Message::Proposal(_)
            | Message::RoundProof(_)
            | Message::Clock(_)
            | Message::Progress(_),
        ) => true,
        (
            Batcher(_) | Consenter | Assembler(_),
            Consenter | Assembler(_),
            Message::FetchHeaders(_),
        )
        | (Consenter | Assembler(_), Batcher(_) | Consenter | Assembler(_), Message::Headers(_)) => {
            true
        }
        _ => false,
    }
}

fn within_a_party(from: Role, to: Role, message: &Message) -> bool {
    use Role::{Assembler, Batcher, Consenter, Router};
    match (from, to, message) {
        (Assembler(_), Batcher(shard), Message::Mend(batch)) => batch.place().shard == shard,
        (Router(_), Batcher(_), Message::Parcels(_) | Message::Inquiry(_))
        | (Batcher(_), Router(_), Message::Answers(_) | Message::SessionsFor(_))
        | (_, Assembler(_), Message::Health(_))
        | (Consenter, Batcher(_) | Assembler(_), Message::Header(_))
        | (Consenter, _, Message::Progress(_))
        | (Consenter, Batcher(_), Message::Unheard(_))
        | (Router(_), Consenter, Message::Change(_))
        | (Assembler(_) | Batcher(_), Consenter, Message::Progress(_))
        | (Assembler(_), Batcher(_), Message::Retain(_) | Message::Progress(_)) => true,
        _ => false,
    }
}
