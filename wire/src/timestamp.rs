//! Wall-clock time, and its place in a header.
//!
//! A header's `sets` is opaque to readers. So a header with a time keeps it there, between a marker
//! and a shorter digest, and has the layout that every release reads.

use std::fmt;
use std::time::{Duration, SystemTime};

use rkyv::{Archive, Deserialize, Serialize};

use crate::Digest;

/// Long enough that no whole digest starts with it.
const MARKER: [u8; 10] = *b"arma time\0";

/// Nanoseconds since 1970 in UTC, without leap seconds.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize,
)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// So many nanoseconds later, or earlier.
    #[must_use]
    pub fn plus_ns(self, span_ns: i64) -> Self {
        Self(self.0.saturating_add_signed(span_ns))
    }

    pub fn ns_after(self, other: Self) -> i64 {
        let span_ns = i128::from(self.0) - i128::from(other.0);
        span_ns.clamp((-i64::MAX).into(), i64::MAX.into()) as i64
    }

    /// What is left of the digest only tells apart sets that give the same header, which are all valid.
    pub(crate) fn stamp(self, digest: Digest) -> Digest {
        let mut bytes = MARKER.into_iter().chain(self.0.to_le_bytes()).chain(digest.0);
        Digest(std::array::from_fn(|_| bytes.next().unwrap_or_default()))
    }

    pub(crate) fn stamped_on(digest: &Digest) -> Option<Self> {
        Some(Self(u64::from_le_bytes(*digest.0.strip_prefix(&MARKER)?.first_chunk()?)))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self(since.as_nanos().try_into().unwrap_or(u64::MAX))
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        Self::UNIX_EPOCH + Duration::from_nanos(time.0)
    }
}

/// RFC 3339, with nine decimals.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_nanos((*self).into()).fmt(f)
    }
}
