//! The ways in which a link ends.

use std::io;

use arma_wire::frame::FrameError;
use arma_wire::message::Goodbye;

use crate::runtime::counters::Cause;
use crate::runtime::refusal::Refusal;

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum LinkError {
    #[error("the other end closed the connection")]
    Closed,
    #[error("{0}")]
    Io(String),
    /// This end will not go on.
    #[error("{}", .0.reason)]
    Refused(Refusal),
    /// The other end will not.
    #[error("it says: {}", .0.reason.escape_debug())]
    Dismissed(Goodbye),
}

impl LinkError {
    pub(super) fn refused(cause: Cause, reason: impl Into<String>) -> Self {
        Self::Refused(Refusal::new(cause, reason))
    }

    pub(super) fn tls(error: impl ToString) -> Self {
        Self::refused(Cause::FailedTls, format!("TLS failed: {}", error.to_string()))
    }
}

impl From<Refusal> for LinkError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        Self::Io(error.to_string())
    }
}

impl From<FrameError> for LinkError {
    fn from(error: FrameError) -> Self {
        let cause = match error {
            FrameError::TooLarge { .. } => Cause::OversizedFrame,
            FrameError::UnknownKind(_) | FrameError::Malformed(_) => Cause::MalformedFrame,
        };
        Self::refused(cause, error.to_string())
    }
}
