//! Names a transaction by 96 bits that only this process can compute.
//!
//! POLYVAL under a secret key gives two different transactions the same value with a chance of
//! about their length in blocks over 2^128, whoever chose them. AES under a second key then hides
//! that value, so the timing of table lookups says nothing about the first key. This is the
//! construction of AES-GCM-SIV's tag.

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use arma_wire::Transactions;
use polyval::Polyval;
use polyval::universal_hash::{UhfBackend, UniversalHash};
use rand::{CryptoRng, RngExt};

/// POLYVAL takes four blocks at once, with one reduction.
const GROUP_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Fingerprint {
    pub(super) tag: u32,
    pub(super) rest: u64,
}

pub(super) struct Fingerprinter {
    hash: Polyval,
    cipher: Aes128,
    blocks: Vec<aes::Block>,
}

impl Fingerprinter {
    pub(super) fn new(rng: &mut impl CryptoRng) -> Self {
        let [hash_key, cipher_key]: [[u8; 16]; 2] = rng.random();
        let (hash, cipher) = (Polyval::new(&hash_key.into()), Aes128::new(&cipher_key.into()));
        Self { hash, cipher, blocks: Vec::new() }
    }

    pub(super) fn of(&mut self, transactions: &Transactions) -> Vec<Fingerprint> {
        self.blocks.clear();
        self.blocks.extend(transactions.iter().map(|bytes| hash_one(self.hash.clone(), bytes)));
        self.cipher.encrypt_blocks(&mut self.blocks);
        let cut = |block: &aes::Block| {
            let bits = u128::from_le_bytes((*block).into());
            Fingerprint { tag: (bits >> 64) as u32, rest: bits as u64 }
        };
        self.blocks.iter().map(cut).collect()
    }
}

#[inline]
fn hash_one(mut hash: Polyval, bytes: &[u8]) -> aes::Block {
    let mut absorb = |group: &[u8; GROUP_BYTES]| {
        let blocks = group.as_chunks::<16>().0;
        hash.proc_par_blocks(&std::array::from_fn::<_, 4, _>(|at| blocks[at].into()).into());
    };
    let (groups, tail) = bytes.as_chunks();
    groups.iter().for_each(&mut absorb);
    if !tail.is_empty() {
        let mut padded = [0; GROUP_BYTES];
        padded[..tail.len()].copy_from_slice(tail);
        absorb(&padded);
    }
    // The length tells apart what differs only in zeros at either end.
    (u128::from_le_bytes(hash.finalize().into()) ^ bytes.len() as u128).to_le_bytes().into()
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    fn fingerprints(seed: u64, transactions: &[Vec<u8>]) -> Vec<(u32, u64)> {
        let mut fingerprinter = Fingerprinter::new(&mut StdRng::seed_from_u64(seed));
        let all = fingerprinter.of(&transactions.iter().collect());
        all.into_iter().map(|print| (print.tag, print.rest)).collect()
    }

    #[test]
    fn every_byte_and_the_length_count() {
        let zeros = (1..=200).map(|len| vec![0; len]);
        let one_set = (0..200).map(|at| (0..200).map(|n| u8::from(n == at)).collect());
        let distinct: std::collections::BTreeSet<_> =
            fingerprints(1, &zeros.chain(one_set).collect::<Vec<_>>()).into_iter().collect();
        assert_eq!(distinct.len(), 400);
    }

    #[test]
    fn a_fingerprint_depends_on_the_key_and_not_on_its_neighbours() {
        let (a, b) = (b"sell 10".to_vec(), vec![7; 300]);
        let alone = fingerprints(1, std::slice::from_ref(&a));
        assert_eq!(alone[0], fingerprints(1, &[b, a.clone()])[1]);
        assert_ne!(alone, fingerprints(2, &[a]));
    }
}
