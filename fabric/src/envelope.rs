//! An envelope, read in place.
//!
//! Fabric hashes a block's envelopes with nothing between them. To keep the boundaries certain, a
//! peer rejects a whole block unless each envelope is exactly a payload and then a signature. So
//! that is the only form that is read here.

use crate::proto::fields::{self, Field};
use crate::status::Rejection;

pub(crate) const CONFIG: u64 = 1;
pub(crate) const CONFIG_UPDATE: u64 = 2;
pub(crate) const ORDERER_TRANSACTION: u64 = 4;

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Envelope<'a> {
    /// What the signature covers.
    pub(crate) payload: &'a [u8],
    pub(crate) signature: &'a [u8],
    /// The header's type.
    pub(crate) kind: u64,
    pub(crate) channel: &'a str,
    /// In seconds since 1970.
    pub(crate) timestamp: Option<i64>,
    pub(crate) tls_certificate_hash: &'a [u8],
    pub(crate) creator: &'a [u8],
    pub(crate) data: &'a [u8],
}

impl<'a> Envelope<'a> {
    #[inline]
    pub(crate) fn parse(mut bytes: &'a [u8]) -> Result<Self, Rejection> {
        let mut take = |key: u8| {
            bytes = bytes.strip_prefix(&[key])?;
            fields::delimited(&mut bytes).filter(|field| !field.is_empty())
        };
        let parts = take(0x0a).zip(take(0x12)).filter(|_| bytes.is_empty());
        let (payload, signature) = parts.ok_or(Rejection::bad_request(
            "the envelope is not in canonical form: a payload, a signature and nothing else",
        ))?;
        Self::with_payload(payload, signature).ok_or(Rejection::bad_request(
            "the envelope's payload is malformed, or lacks its channel header",
        ))
    }

    /// Genesis blocks and, where signatures are off, seeks come without a signature.
    pub(crate) fn parse_leniently(bytes: &'a [u8]) -> Option<Self> {
        let [payload, signature] = fields::read(bytes)?;
        Self::with_payload(payload.bytes()?, signature.bytes()?)
    }

    #[inline]
    fn with_payload(payload: &'a [u8], signature: &'a [u8]) -> Option<Self> {
        let [header, data] = fields::read(payload)?;
        let [channel_header, signature_header] = fields::read(header.bytes()?)?;
        let [kind, version, timestamp, channel, id, epoch, extension, tls_certificate_hash] =
            fields::read(channel_header.bytes().filter(|header| !header.is_empty())?)?;
        let [creator, nonce] = fields::read(signature_header.bytes()?)?;
        let [seconds, nanos] = fields::read(timestamp.bytes()?)?;
        let seconds = seconds.number()?.cast_signed();
        // A peer fails on these if they are malformed, although they mean nothing to an orderer.
        version.number().and(epoch.number()).and(nanos.number())?;
        id.text().and(extension.bytes()).and(nonce.bytes())?;
        Some(Self {
            payload,
            signature,
            kind: kind.number().filter(|kind| i32::try_from(*kind).is_ok())?,
            channel: channel.text()?,
            timestamp: matches!(timestamp, Field::Bytes(_)).then_some(seconds),
            tls_certificate_hash: tls_certificate_hash.bytes()?,
            creator: creator.bytes()?,
            data: data.bytes()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn field(key: u8, content: &[u8]) -> Vec<u8> {
        [&[key, content.len() as u8], content].concat()
    }

    fn payload(channel_header: &[u8]) -> Vec<u8> {
        let header = [field(0x0a, channel_header), field(0x12, &field(0x0a, b"me"))].concat();
        [field(0x0a, &header), field(0x12, b"data")].concat()
    }

    fn envelope(payload: &[u8]) -> Vec<u8> {
        [field(0x0a, payload), field(0x12, b"sig")].concat()
    }

    const HEADER: &[u8] = b"\x08\x03\x1a\x02\x08\x07\x22\x04shop";

    #[test]
    fn an_envelope_is_read_in_place_and_later_fields_are_passed_over() {
        let payload = payload(&[HEADER, b"\x4a\x01x\x55abcd"].concat());
        let expected = Envelope {
            payload: &payload,
            signature: b"sig",
            kind: 3,
            channel: "shop",
            timestamp: Some(7),
            creator: b"me",
            data: b"data",
            ..Envelope::default()
        };
        assert_eq!(Envelope::parse(&envelope(&payload)), Ok(expected));
    }

    #[test]
    fn only_the_form_that_a_peer_would_write_again_is_canonical() {
        let (payload, signature) = (field(0x0a, &payload(HEADER)), field(0x12, b"sig"));
        let whole = [&payload[..], &signature].concat();
        let others = [
            [&signature[..], &payload].concat(),
            [&payload[..], &payload, &signature].concat(),
            [&whole[..], &signature].concat(),
            [&whole[..], b"\x18\x01"].concat(),
            [&payload[..], b"\x12\x00"].concat(),
            [&payload[..], b"\x12\x83\x00sig"].concat(),
            [&payload[..], b"\x92\x00\x03sig"].concat(),
        ];
        let cut = (0..whole.len()).map(|length| whole[..length].to_vec());
        for bytes in others.into_iter().chain(cut) {
            let reason = Envelope::parse(&bytes).unwrap_err().reason;
            assert!(reason.contains("canonical"), "{bytes:02x?}");
        }
    }

    #[test]
    fn a_header_that_a_peer_could_read_otherwise_is_refused() {
        let headers: [&[u8]; 9] = [
            b"",
            // A second type; type 1 once cut to 32 bits; a second channel.
            b"\x08\x03\x08\x01",
            b"\x08\x81\x80\x80\x80\x10",
            b"\x22\x04shop\x22\x04bank",
            // A channel that is a number; an id that is not UTF-8; a broken timestamp.
            b"\x20\x01",
            b"\x22\x04shop\x2a\x01\xff",
            b"\x22\x04shop\x1a\x01\x08",
            // Field 0; a group.
            b"\x22\x04shop\x00\x00",
            b"\x22\x04shop\x4b\x4c",
        ];
        let twice = [payload(HEADER), field(0x0a, &field(0x0a, b"\x08\x01"))].concat();
        for payload in headers.map(payload).into_iter().chain([twice]) {
            let reason = Envelope::parse(&envelope(&payload)).unwrap_err().reason;
            assert!(reason.contains("malformed"), "{payload:02x?}");
        }
    }
}
