//! Checks blocks as a peer does.

use std::collections::BTreeSet;

use ring::signature::{ECDSA_P256_SHA256_ASN1, ED25519, UnparsedPublicKey};

use super::consortium::{Consortium, Dialect, sha256};
use super::envelope::{Draft, Place};
use super::grpc::Connection;
use super::protobuf::{all_in, bytes_in, number_in};

pub(super) fn number_of(block: &[u8]) -> u64 {
    number_in(bytes_in(block, 1), 1)
}

pub(super) fn envelopes_in(block: &[u8]) -> Vec<Vec<u8>> {
    all_in(bytes_in(block, 2), 1).into_iter().map(<[u8]>::to_vec).collect()
}

/// Enough for a header, and for three values with one among them.
fn der(tag: u8, content: &[u8]) -> Vec<u8> {
    assert!(content.len() < 128);
    [&[tag, content.len() as u8], content].concat()
}

fn header_der(block: &[u8]) -> Vec<u8> {
    let (header, number) = (bytes_in(block, 1), i16::try_from(number_of(block)).unwrap());
    let number = der(2, &number.to_be_bytes()[usize::from(number < 128)..]);
    der(0x30, &[number, der(4, bytes_in(header, 2)), der(4, bytes_in(header, 3))].concat())
}

impl Consortium {
    /// Gives the ids of the consenters that have signed it.
    #[track_caller]
    pub(super) fn check_signatures(&self, block: &[u8]) -> BTreeSet<u64> {
        let (slots, header) = (all_in(bytes_in(block, 3), 1), header_der(block));
        assert_eq!(slots.len(), 5);
        let (value, mut signers) = (bytes_in(slots[0], 1), BTreeSet::new());
        assert_eq!(value, b"\x0a\x00", "the last config is block 0");
        for entry in all_in(slots[0], 2) {
            let (signature, identifier) = (bytes_in(entry, 2), bytes_in(entry, 3));
            let signed = match self.dialect {
                Dialect::Classic => [value, identifier, &header].concat(),
                Dialect::X => {
                    der(0x30, &[identifier, &header, value].map(|it| der(4, it)).concat())
                }
            };
            let id = number_in(identifier, 1);
            let key = self.consenters[id as usize - 10].key.public_key_raw();
            if key.len() == 32 {
                UnparsedPublicKey::new(&ED25519, key).verify(&signed, signature).unwrap();
            } else {
                let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, key);
                key.verify(&signed, signature).unwrap();
                assert!(signature[5 + usize::from(signature[3])] <= 32, "S is high");
            }
            signers.insert(id);
        }
        assert!(signers.len() >= self.quorum, "only {signers:?} have signed");
        signers
    }

    /// Follows the chain from block 0 until it holds as many envelopes as expected, and checks
    /// that it is those. Gives the hash of each header.
    #[track_caller]
    pub(super) fn check_chain(&self, from: &Connection, expected: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let seek = Draft::seek(&self.admin, Place::Oldest, Place::At(u64::MAX), b"");
        self.check_chain_with(seek, from, expected)
    }

    #[track_caller]
    pub(super) fn check_chain_with(
        &self,
        seek: Draft<'_>,
        from: &Connection,
        expected: &[Vec<u8>],
    ) -> Vec<Vec<u8>> {
        let mut call = from.call("Deliver");
        call.send(&seek.signed());
        call.close();
        let mut next_block = || {
            let response = call.receive().unwrap();
            assert_eq!(number_in(&response, 1), 0, "a status came in place of a block");
            bytes_in(&response, 2).to_vec()
        };
        let genesis = next_block();
        assert!(genesis == self.genesis(), "block 0 is not the genesis block");
        let (mut hashes, mut found) = (vec![sha256(&header_der(&genesis))], Vec::new());
        while found.len() < expected.len() {
            let block = next_block();
            let (header, envelopes) = (bytes_in(&block, 1), envelopes_in(&block));
            assert_eq!(number_of(&block), hashes.len() as u64);
            assert_eq!(bytes_in(header, 2), hashes[hashes.len() - 1]);
            assert_eq!(bytes_in(header, 3), self.dialect.data_hash(&envelopes));
            assert!(!envelopes.is_empty());
            self.check_signatures(&block);
            hashes.push(sha256(&header_der(&block)));
            found.extend(envelopes);
        }
        let mut expected = expected.to_vec();
        expected.sort();
        found.sort();
        assert!(found == expected, "the {} envelopes are not those submitted", found.len());
        hashes
    }
}
