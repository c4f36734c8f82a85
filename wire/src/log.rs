//! What goes into a log and what comes out.
//!
//! The roles speak of their logs in these types alone, and `arma-storage` carries them out.

use std::ops::RangeInclusive;

use bytes::Bytes;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    /// Becomes the record at `key`, and withdraws all records at higher keys.
    Record { key: u64, bytes: Bytes },
    /// Replaces the log's note: a small state that recovery hands back, however old it is.
    Note(Bytes),
}

/// The keys from `first` to `last`, which may run downward.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub first: u64,
    pub last: u64,
    /// The read ends early in place of passing this, but gives at least one record.
    pub budget_bytes: usize,
}

/// The records at the start of a [`Span`], in its order and with no gap. It may end early at any
/// point after the first. Empty and without damage, it says that the log lacks the first key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Records {
    pub records: Vec<Bytes>,
    /// Set if the key after the last record is damaged.
    pub damage: Option<Damage>,
}

/// Bytes that were synced, and now fail their check.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{file} is damaged at byte {offset}: {what}")]
pub struct Damage {
    pub file: String,
    pub offset: u64,
    pub what: String,
}

/// What a log held when it was opened. A torn tail has been cut.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recovered {
    /// The newest note that is whole.
    pub note: Option<Bytes>,
    /// From the oldest key that is retained to the key of the last record.
    pub keys: Option<RangeInclusive<u64>>,
    /// The unbroken run of records at the log's end that share the last key, oldest first.
    pub last_records: Vec<Bytes>,
    /// Damage that recovery came across before the tail.
    pub damage: Vec<Damage>,
    /// Whether that damage may hide a note, or a record at the last key or above it.
    pub end_in_doubt: bool,
}
