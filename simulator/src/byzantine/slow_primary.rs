use std::time::Duration;

use arma_wire::message::Origin;
use arma_wire::{Message, NodeId};

use super::{Behaviour, Hijack};

/// A primary that orders only what is forwarded to it, and that after this delay.
#[derive(Debug)]
pub struct SlowPrimary(pub Duration);

impl Behaviour for SlowPrimary {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        let Message::Parcels(mut parcels) = message else { return Some(message) };
        parcels.retain(|(parcel, _)| matches!(parcel.origin, Origin::Forwarder(_)));
        node.later.extend((!parcels.is_empty()).then_some((self.0, to, Message::Parcels(parcels))));
        None
    }
}
