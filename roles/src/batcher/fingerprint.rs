//! Names a transaction by 96 bits that only this process can compute.
//!
//! It is a MAC in the manner of UMAC and VMAC. The NH hash, on 64-bit words under a secret key,
//! gives two transactions of one length the same sum with a chance of at most 2^-64, whoever chose
//! them. A second sum under the shifted key squares that. AES-CBC-MAC under another secret key then
//! covers the length and both sums, so the timing of table lookups says nothing about the first.

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use arma_wire::Transactions;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// NH takes two words at a time.
const PAIR_BYTES: usize = 16;
/// Transactions whose blocks go through AES together, which hides its latency.
const GROUP: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint {
    pub(super) tag: u32,
    pub(super) rest: u64,
}

pub(super) struct Fingerprinter {
    /// One pair longer than the longest transaction so far, and drawn from `rng` as that grows.
    key: Vec<[u64; 2]>,
    rng: StdRng,
    cipher: Aes128,
}

impl Fingerprinter {
    pub(super) fn new(rng: &mut StdRng) -> Self {
        let cipher = Aes128::new(&rng.random::<[u8; 16]>().into());
        Self { key: Vec::new(), rng: StdRng::from_rng(rng), cipher }
    }

    pub(super) fn of(&mut self, transactions: &Transactions) -> Vec<Fingerprint> {
        let (mut rest, mut prints) = (transactions.iter(), Vec::with_capacity(transactions.len()));
        let mut messages = [[0; 3]; GROUP];
        while rest.len() > 0 {
            let count = rest.len().min(GROUP);
            for (message, bytes) in messages.iter_mut().zip(&mut rest) {
                let [first, second] = self.sums(bytes);
                *message = [bytes.len() as u128, first, second];
            }
            let mut macs = [aes::Block::default(); GROUP];
            for part in 0..3 {
                for (mac, message) in macs.iter_mut().zip(&messages[..count]) {
                    *mac = (bits_of(mac) ^ message[part]).to_le_bytes().into();
                }
                self.cipher.encrypt_blocks(&mut macs[..count]);
            }
            let cut = |bits: u128| Fingerprint { tag: (bits >> 64) as u32, rest: bits as u64 };
            prints.extend(macs[..count].iter().map(bits_of).map(cut));
        }
        prints
    }

    #[inline]
    fn sums(&mut self, bytes: &[u8]) -> [u128; 2] {
        let (pairs, tail) = bytes.as_chunks::<PAIR_BYTES>();
        while self.key.len() < pairs.len() + 2 {
            self.key.push(self.rng.random());
        }
        // Overlapping the pair before is cheaper than padding, and as good for one length.
        let last = bytes.last_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; PAIR_BYTES];
            padded[..tail.len()].copy_from_slice(tail);
            padded
        });
        let (mut first, mut second) = (0u128, 0u128);
        let mut add = |pair, [key, next_key]: &[[u64; 2]; 2]| {
            first = first.wrapping_add(product(pair, *key));
            second = second.wrapping_add(product(pair, *next_key));
        };
        for (pair, keys) in pairs.iter().zip(self.key.array_windows()) {
            add(pair, keys);
        }
        add(&last, &[self.key[pairs.len()], self.key[pairs.len() + 1]]);
        [first, second]
    }
}

#[inline]
fn product(pair: &[u8; PAIR_BYTES], key: [u64; 2]) -> u128 {
    let words = u128::from_le_bytes(*pair);
    let (low, high) = (words as u64, (words >> 64) as u64);
    u128::from(low.wrapping_add(key[0])) * u128::from(high.wrapping_add(key[1]))
}

#[inline]
fn bits_of(block: &aes::Block) -> u128 {
    u128::from_le_bytes((*block).into())
}

#[cfg(test)]
mod tests {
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
