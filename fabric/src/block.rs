//! A Fabric block's hashes, the bytes that its consenters sign, and its encoding.

use arma_wire::{Buffer, Transactions};
use bytes::{BufMut, Bytes};
use prost::Message;
use prost::encoding::{encode_varint, encoded_len_varint};
use ring::digest::{self, SHA256};

use crate::{der, proto};

pub(crate) type Hash = [u8; 32];

/// The `OrdererBlockMetadata` of every block: the last config is block 0.
const LAST_CONFIG: &[u8] = &[0x0a, 0x00];
const METADATA_SLOTS: usize = 5;

pub(crate) fn sha256(bytes: &[u8]) -> Hash {
    hash_in(&digest::digest(&SHA256, bytes))
}

fn hash_in(digest: &digest::Digest) -> Hash {
    digest.as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

/// The two share their messages, but no block is valid in both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    Classic,
    X,
}

impl Dialect {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Classic => "Fabric 3",
            Self::X => "Fabric-X",
        }
    }

    pub(crate) fn data_hash<'a>(self, envelopes: impl Iterator<Item = &'a [u8]>) -> Hash {
        // The hash runs fastest on long pieces.
        const PIECE_BYTES: usize = 16 << 10;
        let mut hasher = digest::Context::new(&SHA256);
        let mut piece = Vec::with_capacity(2 * PIECE_BYTES);
        for envelope in envelopes {
            if self == Self::X {
                piece.put_u32(envelope.len() as u32);
            }
            piece.put_slice(envelope);
            if piece.len() >= PIECE_BYTES {
                hasher.update(&piece);
                piece.clear();
            }
        }
        hasher.update(&piece);
        hash_in(&hasher.finish())
    }

    /// What a consenter signs.
    pub(crate) fn statement(self, consenter: u32, header: &proto::BlockHeader) -> Vec<u8> {
        let (identifier, header) = (identifier_header(consenter), header_bytes(header));
        match self {
            Self::Classic => [LAST_CONFIG, &identifier, &header].concat(),
            Self::X => der::sequence(&[&identifier[..], &header, LAST_CONFIG].map(der::octets)),
        }
    }
}

fn header_bytes(header: &proto::BlockHeader) -> Vec<u8> {
    let number = der::integer(&header.number.to_be_bytes());
    der::sequence(&[number, der::octets(&header.previous_hash), der::octets(&header.data_hash)])
}

/// What the next block names as its previous hash.
pub(crate) fn header_hash(header: &proto::BlockHeader) -> Hash {
    sha256(&header_bytes(header))
}

/// Verifiers pass over an empty one, which consenter 0's would be without a nonce.
fn identifier_header(identifier: u32) -> Vec<u8> {
    proto::IdentifierHeader { identifier, nonce: b"arma".to_vec() }.encode_to_vec()
}

/// The gRPC message that delivers a block. `signatures` go with consenters' ids.
pub(crate) fn delivery(
    header: &proto::BlockHeader,
    envelopes: Option<&Transactions>,
    signatures: impl Iterator<Item = (u32, Vec<u8>)>,
) -> Bytes {
    let signatures = signatures.map(|(consenter, signature)| proto::MetadataSignature {
        signature,
        identifier_header: identifier_header(consenter),
    });
    let signed = proto::Metadata { value: LAST_CONFIG.to_vec(), signatures: signatures.collect() };
    let mut entries = vec![Vec::new(); METADATA_SLOTS];
    entries[0] = signed.encode_to_vec();
    let (header, metadata) = (header.encode_to_vec(), proto::Entries { entries }.encode_to_vec());

    let data_bytes = envelopes.map(|all| all.iter().map(|one| field_bytes(one.len())).sum());
    let block_bytes =
        field_bytes(header.len()) + data_bytes.map_or(0, field_bytes) + field_bytes(metadata.len());
    message_around(block_bytes, |out| {
        put_field(out, 1, &header);
        if let Some((envelopes, data_bytes)) = envelopes.zip(data_bytes) {
            begin_field(out, 2, data_bytes);
            envelopes.iter().for_each(|envelope| put_field(out, 1, envelope));
        }
        put_field(out, 3, &metadata);
    })
}

/// The gRPC message that delivers an encoded block, unchanged.
pub(crate) fn delivery_of_file(block: &[u8]) -> Bytes {
    message_around(block.len(), |out| out.put_slice(block))
}

fn message_around(block_bytes: usize, write_block: impl FnOnce(&mut &mut [u8])) -> Bytes {
    let response_bytes = field_bytes(block_bytes);
    let mut buffer = Buffer::new(5 + response_bytes);
    let mut out = &mut buffer[..];
    out.put_u8(0);
    out.put_u32(response_bytes as u32);
    begin_field(&mut out, 2, block_bytes);
    write_block(&mut out);
    assert!(out.is_empty(), "a block fills the room that was counted for it");
    buffer.freeze()
}

fn field_bytes(content_bytes: usize) -> usize {
    1 + encoded_len_varint(content_bytes as u64) + content_bytes
}

fn begin_field(out: &mut &mut [u8], number: u8, content_bytes: usize) {
    out.put_u8(number << 3 | 2);
    encode_varint(content_bytes as u64, out);
}

fn put_field(out: &mut &mut [u8], number: u8, content: &[u8]) {
    begin_field(out, number, content.len());
    out.put_slice(content);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_a_der_sequence() {
        let header =
            proto::BlockHeader { number: 128, previous_hash: vec![0xaa], data_hash: vec![0xbb] };
        assert_eq!(hex::encode(header_bytes(&header)), "300a020200800401aa0401bb");
    }

    #[test]
    fn only_fabric_x_hashes_the_envelopes_lengths() {
        let long = vec![7; 40_000];
        let envelopes = [&b"ab"[..], &long, b"c"];
        let joined = [&b"\0\0\0\x02ab\0\0\x9c\x40"[..], &long, b"\0\0\0\x01c"].concat();
        assert_eq!(Dialect::Classic.data_hash(envelopes.into_iter()), sha256(&envelopes.concat()));
        assert_eq!(Dialect::X.data_hash(envelopes.into_iter()), sha256(&joined));
    }
}
