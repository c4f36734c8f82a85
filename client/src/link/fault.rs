//! Why a link ended, in words that are safe to print.

use std::fmt;

use arma_wire::Message;

const REASON_CHARS: usize = 300;

#[derive(Clone, Debug)]
pub(crate) struct Fault {
    reason: String,
    /// Trying again will not help.
    pub(crate) lasting: bool,
}

impl Fault {
    pub(crate) fn passing(reason: impl fmt::Display) -> Self {
        let mut text = String::new();
        for c in reason.to_string().chars().take(REASON_CHARS) {
            if c.is_control() { text.extend(c.escape_default()) } else { text.push(c) }
        }
        Self { reason: text, lasting: false }
    }

    pub(crate) fn lasting(reason: impl fmt::Display) -> Self {
        Self { lasting: true, ..Self::passing(reason) }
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
