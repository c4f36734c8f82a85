//! Why a node will not go on with a connection.

use arma_wire::message::Goodbye;

use super::counters::Cause;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Refusal {
    pub(super) cause: Cause,
    /// For the log, and for the other end.
    pub(super) reason: String,
    /// One end lacks a config that the other has, and will soon have it too.
    is_between_configs: bool,
}

impl Refusal {
    pub(super) fn new(cause: Cause, reason: impl Into<String>) -> Self {
        Self { cause, reason: reason.into(), is_between_configs: false }
    }

    pub(super) fn passing_if(self, is_between_configs: bool) -> Self {
        Self { is_between_configs, ..self }
    }

    pub(super) fn forbidden(message: &arma_wire::Message) -> Self {
        let reason = format!("this link may not carry this {} message", message.name());
        Self::new(Cause::ForbiddenMessage, reason)
    }

    pub(super) fn goodbye(&self) -> Goodbye {
        let transient = matches!(
            self.cause,
            Cause::SlowFrame
                | Cause::SlowReader
                | Cause::HandshakeTimeout
                | Cause::HandshakeEvicted
                | Cause::TooManyConnections
        );
        Goodbye { transient: transient || self.is_between_configs, reason: self.reason.clone() }
    }
}
