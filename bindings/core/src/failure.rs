//! Errors as a code that a program can act on, and text for a person.

use arma_client::{Error, Refusal};

/// What came of a call. A code keeps its number for good, and later releases may add codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Code {
    /// It worked.
    Ok = 0,
    /// The call's own timeout passed first. Nothing is lost, so call again.
    Again = 1,
    /// The reader has given its last block.
    End = 2,
    /// An argument is null, malformed or out of range.
    BadArgument = 3,
    /// The handle was closed, or never opened.
    Closed = 4,
    /// The handle belongs to the process that this one was forked from.
    Forked = 5,
    /// A folder or file is missing or damaged.
    File = 6,
    /// The network does not list the client's key, or turns it away.
    Rejected = 7,
    /// One payload is too large. It has no number, and the others go on.
    Oversized = 8,
    /// One payload will never be ordered, for another reason. The others go on.
    Refused = 9,
    /// The network made no progress for the client's timeout. What was under way may yet be ordered.
    TimedOut = 10,
    /// Another holder has opened the session since.
    Fenced = 11,
    /// A change of config has ended the session. Open it again to learn how far it got.
    SessionEnded = 12,
    /// The network takes no sessions, or not yet.
    NoSessions = 13,
    /// The key has as many sessions as it may.
    TooManySessions = 14,
    /// No party could serve a block.
    Unreadable = 15,
    /// The ledger has a size limit, and has dropped the block.
    Gone = 16,
    /// The network was recovered from an earlier state, and has lost a block that was read.
    Diverged = 17,
    /// The ledger has no transaction at the position.
    NotFound = 18,
    /// The proof does not hold.
    FalseProof = 19,
    /// The operating system refused a socket or a thread.
    Resource = 20,
    /// A bug in the library.
    Internal = 21,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub code: Code,
    pub text: String,
}

pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub fn new(code: Code, text: impl Into<String>) -> Self {
        Self { code, text: text.into() }
    }

    pub fn bad_argument(text: impl Into<String>) -> Self {
        Self::new(Code::BadArgument, text)
    }

    pub fn closed(what: &str) -> Self {
        Self::new(Code::Closed, format!("the {what} is closed"))
    }

    pub(crate) fn system(error: std::io::Error) -> Self {
        Error::System(error.to_string()).into()
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::Refused(reason) => {
                let code =
                    if *reason == Refusal::Oversized { Code::Oversized } else { Code::Refused };
                return Self::new(code, format!("the transaction is refused, as {reason}"));
            }
            Error::File { .. } => Code::File,
            Error::UnknownClient(_) | Error::Rejected(_) => Code::Rejected,
            Error::NoSuchParty(_)
            | Error::NoSuchShard(_)
            | Error::BadBookmark
            | Error::BadSessionName(_) => Code::BadArgument,
            Error::TimedOut { .. } => Code::TimedOut,
            Error::Unreadable { .. } | Error::Archive { .. } => Code::Unreadable,
            Error::Gone { .. } => Code::Gone,
            Error::Diverged(_) => Code::Diverged,
            Error::NoSuchPosition(_) => Code::NotFound,
            Error::FalseProof(_) => Code::FalseProof,
            Error::NoSessions(_) | Error::NotUpgraded => Code::NoSessions,
            Error::TooManySessions(_) => Code::TooManySessions,
            Error::Fenced(_) => Code::Fenced,
            Error::RunRefused { .. } => Code::SessionEnded,
            Error::System(_) => Code::Resource,
            _ => Code::Internal,
        };
        Self::new(code, error.to_string())
    }
}
