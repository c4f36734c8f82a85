//! A request for blocks, checked in the order in which Fabric checks it.

use std::ops::RangeInclusive;

use prost::Message;

use crate::block::{Dialect, Hash};
use crate::channel::{Access, unix_seconds};
use crate::envelope::Envelope;
use crate::proto::{Position, SeekInfo, SeekPosition};
use crate::status::Rejection;

pub(super) const STALLED: Rejection =
    Rejection::unavailable("the gateway cannot read its party's ledger");
const NO_SUCH_BLOCK: Rejection = Rejection::not_found("the block does not exist yet");

pub(super) struct Seek {
    pub(super) blocks: RangeInclusive<u64>,
    pub(super) headers_only: bool,
    /// It ends if the gateway stalls.
    pub(super) is_strict: bool,
    /// The hash of its key, on a signed network.
    pub(super) reader: Option<Hash>,
    waits: bool,
    /// When the reader's certificate ends, in seconds since 1970.
    expires_at: i64,
}

/// What a seek is judged against.
pub(super) struct Circumstances<'a> {
    pub(super) access: &'a Access,
    /// Of the certificate that the client showed, under mutual TLS.
    pub(super) tls_certificate_hash: Option<Hash>,
    pub(super) height: u64,
    pub(super) is_stalled: bool,
}

impl Seek {
    pub(super) fn read(bytes: &[u8], given: &Circumstances<'_>) -> Result<Self, Rejection> {
        let bad = Rejection::bad_request;
        let envelope = Envelope::parse_leniently(bytes).ok_or(bad("the envelope is malformed"))?;
        let is_classic = given.access.channel.dialect == Dialect::Classic;
        let window_seconds = if is_classic { 15 * 60 } else { 60 * 60 };
        if envelope.timestamp.is_none_or(|at| at.abs_diff(unix_seconds()) > window_seconds) {
            return Err(bad("the timestamp is missing, or too far from the gateway's clock"));
        }
        if given.tls_certificate_hash.is_some_and(|hash| hash != envelope.tls_certificate_hash) {
            return Err(bad("tls_cert_hash is not the hash of the client's TLS certificate"));
        }
        if !given.access.serves(envelope.channel) {
            return Err(Rejection::not_found("the envelope names another channel"));
        }
        let info = SeekInfo::decode(envelope.data).map_err(|_| bad("the SeekInfo is malformed"))?;
        let is_strict = is_classic && info.best_effort != 1;
        if is_strict && given.is_stalled {
            return Err(STALLED);
        }
        let (reader, expires_at) = given.access.admit_reader(&envelope)?;
        check_expiry(expires_at)?;
        Ok(Self {
            blocks: range(info.start, info.stop, given.height)?,
            headers_only: info.headers_only == 1,
            is_strict,
            reader,
            waits: info.fail_if_not_ready != 1,
            expires_at,
        })
    }

    pub(super) fn check_ready(&self, number: u64, height: u64) -> Result<(), Rejection> {
        if self.waits || number < height { Ok(()) } else { Err(NO_SUCH_BLOCK) }
    }

    pub(super) fn check_reader(&self) -> Result<(), Rejection> {
        check_expiry(self.expires_at)
    }
}

fn check_expiry(expires_at: i64) -> Result<(), Rejection> {
    let expired = Rejection::forbidden("the reader's certificate has expired");
    if expires_at < unix_seconds() { Err(expired) } else { Ok(()) }
}

fn range(
    start: Option<SeekPosition>,
    stop: Option<SeekPosition>,
    height: u64,
) -> Result<RangeInclusive<u64>, Rejection> {
    let (start, stop) = (start.and_then(|it| it.position).zip(stop.and_then(|it| it.position)))
        .ok_or(Rejection::bad_request("the seek lacks its start or its stop"))?;
    let first = match start {
        Position::Oldest(()) => 0,
        Position::Newest(()) => height - 1,
        Position::NextCommit(()) => height,
        Position::Specified(number) => number,
    };
    let last = match stop {
        Position::Oldest(()) | Position::NextCommit(()) => first,
        Position::Newest(()) => height - 1,
        Position::Specified(number) => number,
    };
    if last < first {
        Err(Rejection::bad_request("the seek stops before it starts"))
    } else if first > height {
        Err(NO_SUCH_BLOCK)
    } else {
        Ok(first..=last)
    }
}
