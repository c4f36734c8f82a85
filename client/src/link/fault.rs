//! Why a link ended, in words that are safe to print.

use std::fmt;

use arma_wire::Message;
use arma_wire::message::Goodbye;

const REASON_CHARS: usize = 300;

#[derive(Clone, Debug)]
pub(crate) struct Fault {
    reason: String,
    /// Trying again will not help.
    pub(crate) lasting: bool,
    /// The node speaks only an older version of the protocol.
    pub(crate) refuses_version: bool,
    /// A handshake was begun and came to nothing, as happens at a node that has too many.
    pub(crate) wasted_handshake: bool,
}

impl Fault {
    pub(crate) fn passing(reason: impl fmt::Display) -> Self {
        let mut text = String::new();
        for c in reason.to_string().chars().take(REASON_CHARS) {
            if c.is_control() { text.extend(c.escape_default()) } else { text.push(c) }
        }
        Self { reason: text, lasting: false, refuses_version: false, wasted_handshake: false }
    }

    pub(crate) fn lasting(reason: impl fmt::Display) -> Self {
        Self { lasting: true, ..Self::passing(reason) }
    }

    pub(crate) fn dismissed(goodbye: &Goodbye) -> Self {
        let (lasting, refuses_version) = (!goodbye.transient, goodbye.refuses_version());
        Self { lasting, refuses_version, ..Self::passing(&goodbye.reason) }
    }

    pub(crate) fn unexpected(message: &Message) -> Self {
        Self::passing(format_args!("it sent {} out of turn", message.name()))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reason)
    }
}
