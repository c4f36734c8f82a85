//! What a node does while its disk lacks room: it tells its party's assemblers, and on a full disk it
//! takes in nothing that it would have to store. So pruning comes before catching up.

use arma_wire::health::{Health, Space};
use arma_wire::{Message, Role, Signer, Time};

use crate::follow::HEARTBEAT;
use crate::node::Outbox;

#[derive(Default)]
pub(super) struct Disk {
    pub(super) space: Space,
    report_at: Time,
}

impl Disk {
    /// Whether a node of this role may take in the message. Any may be lost, so all come again.
    pub(super) fn admits(&self, role: Role, message: &Message) -> bool {
        self.space < Space::Full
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

    /// Says when to call again.
    pub(super) fn report(&mut self, now: Time, signer: &Signer, out: &mut Outbox) -> Time {
        if self.space == Space::Enough {
            return Time::NEVER;
        }
        if now >= self.report_at {
            self.report_at = now + HEARTBEAT;
            let health = Health { consenter: None, disks: vec![(signer.node().role, self.space)] };
            out.send_all(signer.network().assemblers_of(signer.party()), &Message::Health(health));
        }
        self.report_at
    }
}
