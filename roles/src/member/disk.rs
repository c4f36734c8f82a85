//! On a full disk a node takes in nothing that it would have to store. So pruning comes before
//! catching up.

use arma_wire::health::Space;
use arma_wire::{Message, Role};

/// Whether a node of this role may take in the message. Any may be lost, so all come again.
pub(super) fn admits(space: Space, role: Role, message: &Message) -> bool {
    space < Space::Full
        || match message {
            Message::Progress(_)
            | Message::Retain(_)
            | Message::Clock(_)
            | Message::Health(_)
            | Message::FetchHeaders(_)
            | Message::FetchBatches(_) => true,
            // An assembler's readers are served through these. It writes no new block meanwhile.
            Message::Headers(_) | Message::Batch(_) | Message::Fetched(_) => {
                matches!(role, Role::Assembler(_))
            }
            _ => false,
        }
}
