//! Verifies clients' signatures many at a time, by the rules of ZIP 215, which give a signature
//! the same verdict alone or in any batch. So parties agree however they group them.
//!
//! A signature (R, s) under the key A holds if 8(R + kA - sB) is the identity, where k hashes R, A
//! and the statement. A batch sums these terms, each times a random z of 128 bits.
//!
//! ed25519-zebra does the same in one call, which unpacks every key again and cannot be
//! interrupted. Here most of the work is done as each signature is added, so that a node can spread
//! a large batch over several turns. If the sum fails, zebra finds the false signatures.

use std::cell::RefCell;
use std::collections::HashMap;

use curve25519_dalek::Scalar;
use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::edwards::{CompressedEdwardsY, EdwardsPoint};
use curve25519_dalek::traits::{IsIdentity, VartimeMultiscalarMul};
use ed25519_zebra::VerificationKeyBytes;
use ed25519_zebra::batch::Item;
use rand::CryptoRng;
use sha2::{Digest, Sha512};

use crate::{Claim, Claims, PublicKey};

/// After a failure, smaller batches clear most honest signatures cheaply. Halving further would
/// let a client whose every signature is false multiply the work.
const GROUP: usize = 32;
/// Unpacked keys that a thread remembers.
const MOST_KEYS: usize = 1 << 14;

#[derive(Default)]
pub(crate) struct Batch(Vec<(Claim, Option<Term>)>);

/// A claim whose bytes are well-formed.
struct Term {
    r: EdwardsPoint,
    s: Scalar,
    k: Scalar,
}

impl Term {
    fn of(claim: &Claim) -> Option<Self> {
        let [r, s] = claim.signature.0.as_chunks::<32>().0 else { return None };
        let hash = Sha512::new().chain_update(r).chain_update(claim.key.0);
        Some(Self {
            r: CompressedEdwardsY(*r).decompress()?,
            s: Scalar::from_canonical_bytes(*s).into_option()?,
            k: Scalar::from_hash(hash.chain_update(claim.statement.bytes())),
        })
    }
}

impl Claims for Batch {
    fn add(&mut self, claim: Claim) {
        let term = Term::of(&claim);
        self.0.push((claim, term));
    }

    fn find_false(&self, rng: &mut dyn CryptoRng) -> Vec<usize> {
        if sum_holds(&self.0, rng).is_some() {
            return Vec::new();
        }
        let groups = (0..).step_by(GROUP).zip(self.0.chunks(GROUP));
        let failed = groups.filter(|(_, group)| sum_holds(group, rng).is_none());
        let suspects = failed.flat_map(|(first, group)| (first..).zip(group));
        suspects.filter(|(_, (claim, _))| !holds_alone(claim)).map(|(at, _)| at).collect()
    }
}

fn sum_holds(claims: &[(Claim, Option<Term>)], rng: &mut dyn CryptoRng) -> Option<()> {
    let (mut scalars, mut points) = (Vec::new(), Vec::new());
    let (mut of_base, mut of_keys) = (Scalar::ZERO, HashMap::<PublicKey, Scalar>::new());
    for (claim, term) in claims {
        let Term { r, s, k } = term.as_ref()?;
        let z = Scalar::from(u128::from(rng.next_u64()) << 64 | u128::from(rng.next_u64()));
        of_base -= z * s;
        *of_keys.entry(claim.key).or_default() += z * k;
        scalars.push(z);
        points.push(*r);
    }
    for (key, scalar) in of_keys {
        scalars.push(scalar);
        points.push(unpack(key)?);
    }
    scalars.push(of_base);
    points.push(ED25519_BASEPOINT_POINT);
    let sum = EdwardsPoint::vartime_multiscalar_mul(&scalars, &points);
    sum.mul_by_cofactor().is_identity().then_some(())
}

fn unpack(key: PublicKey) -> Option<EdwardsPoint> {
    thread_local!(static KEYS: RefCell<HashMap<PublicKey, Option<EdwardsPoint>>> = RefCell::default());
    KEYS.with_borrow_mut(|keys| {
        if keys.len() == MOST_KEYS {
            keys.clear();
        }
        *keys.entry(key).or_insert_with(|| CompressedEdwardsY(key.0).decompress())
    })
}

fn holds_alone(claim: &Claim) -> bool {
    let signature = ed25519_zebra::Signature::from_bytes(&claim.signature.0);
    let key = VerificationKeyBytes::from(claim.key.0);
    Item::from((key, signature, claim.statement.bytes())).verify_single().is_ok()
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;

    use super::*;
    use crate::signing::Kind;
    use crate::{Ed25519, NetworkId, Scheme, SecretKey, Signature, Statement};

    fn signed(seed: u8) -> Claim {
        let (key, statement) = (SecretKey::from_seed([seed % 3; 32]), statement(seed));
        Claim { signature: Ed25519.sign(&key, &statement), key: key.public(), statement }
    }

    fn statement(text: u8) -> Statement {
        Statement::new(NetworkId([1; 32]), Kind::Transaction, &[&[text]])
    }

    /// Whether the sum takes it, among good ones.
    fn is_summed(claim: &Claim) -> bool {
        let mut batch = Batch::default();
        [signed(1), claim.clone(), signed(4)].into_iter().for_each(|claim| batch.add(claim));
        sum_holds(&batch.0, &mut rand::rng()).is_some()
    }

    #[test]
    fn the_sum_fails_with_any_bit_of_a_signature_or_key_changed() {
        assert!(is_summed(&signed(7)));
        assert!(!is_summed(&Claim { statement: statement(8), ..signed(7) }));
        for bit in 0..8 * 96 {
            let mut claim = signed(7);
            let mut bytes = claim.signature.0.iter_mut().chain(&mut claim.key.0);
            *bytes.nth(bit / 8).unwrap() ^= 1 << (bit % 8);
            assert!(!is_summed(&claim), "bit {bit}");
        }
    }

    #[test]
    fn two_false_signatures_do_not_cancel() {
        let mut batch = Batch::default();
        for shift in [Scalar::ONE, -Scalar::ONE] {
            let mut claim = signed(7);
            let s = &mut claim.signature.0.as_chunks_mut::<32>().0[1];
            *s = (Scalar::from_bytes_mod_order(*s) + shift).to_bytes();
            batch.add(claim);
        }
        assert_eq!(batch.find_false(&mut rand::rng()), [0, 1]);
    }

    /// Points of small order, with either sign bit and with y beyond the field's prime; and s as
    /// zero and as the group's order.
    #[test]
    fn the_sum_agrees_with_zebra_on_the_odd_encodings() {
        let beyond = |y: u8| std::array::from_fn(|at| [0xed + y, 0xff, 0x7f][at.min(1) + at / 31]);
        let small = EIGHT_TORSION.map(|point| point.compress().0).into_iter();
        let flip = |mut point: [u8; 32]| (point[31] ^= 0x80, point).1;
        let points: Vec<_> = small.chain([0, 1].map(beyond)).flat_map(|p| [p, flip(p)]).collect();
        let mut order = (-Scalar::ONE).to_bytes();
        order[0] += 1;
        for (key, r) in points.iter().flat_map(|key| points.iter().map(move |r| (*key, *r))) {
            for (s, holds) in [([0; 32], true), (order, false)] {
                let signature = Signature([r, s].as_flattened().try_into().unwrap());
                let claim = Claim { signature, key: PublicKey(key), statement: statement(0) };
                assert_eq!((is_summed(&claim), holds_alone(&claim)), (holds, holds));
            }
        }
    }
}
