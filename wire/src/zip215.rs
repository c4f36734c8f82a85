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
use ring::digest::{Context, SHA512};

use crate::{Claim, Claims, PublicKey};

/// After a failure, smaller batches clear most honest signatures cheaply. Halving further would
/// let a client whose every signature is false multiply the work.
const GROUP: usize = 32;
/// Claims searched in one turn. Each may cost five times what it does in a sum.
const TURN_CLAIMS: usize = 4 * GROUP;
/// Unpacked keys that a thread remembers.
const MOST_KEYS: usize = 1 << 14;

#[derive(Default)]
pub(crate) struct Batch {
    claims: Vec<(Claim, Option<Box<Term>>)>,
    /// Once the sum has failed, how many claims have been searched.
    searched: Option<usize>,
    false_ones: Vec<usize>,
}

/// A claim whose bytes are well-formed.
struct Term {
    r: EdwardsPoint,
    s: Scalar,
    k: Scalar,
}

impl Term {
    fn of(claim: &Claim) -> Option<Self> {
        let [r, s] = claim.signature.0.as_chunks::<32>().0 else { return None };
        let mut hash = Context::new(&SHA512);
        [r, &claim.key.0, claim.statement.bytes()].iter().for_each(|part| hash.update(part));
        Some(Self {
            r: CompressedEdwardsY(*r).decompress()?,
            s: Scalar::from_canonical_bytes(*s).into_option()?,
            k: Scalar::from_bytes_mod_order_wide(hash.finish().as_ref().try_into().ok()?),
        })
    }
}

impl Claims for Batch {
    fn add(&mut self, claim: Claim) {
        let term = Term::of(&claim).map(Box::new);
        self.claims.push((claim, term));
    }

    fn find_false(&mut self, rng: &mut dyn CryptoRng) -> Option<Vec<usize>> {
        let Some(first) = self.searched else {
            self.searched = Some(0);
            return sum_holds(&self.claims, rng).map(|()| Vec::new());
        };
        let end = self.claims.len().min(first + TURN_CLAIMS);
        self.searched = Some(end);
        let groups = (first..).step_by(GROUP).zip(self.claims[first..end].chunks(GROUP));
        let failed = groups.filter(|(_, group)| sum_holds(group, rng).is_none());
        let suspects = failed.flat_map(|(first, group)| (first..).zip(group));
        self.false_ones.extend(suspects.filter(|(_, it)| !holds_alone(&it.0)).map(|(at, _)| at));
        (end == self.claims.len()).then(|| std::mem::take(&mut self.false_ones))
    }
}

fn sum_holds(claims: &[(Claim, Option<Box<Term>>)], rng: &mut dyn CryptoRng) -> Option<()> {
    let (mut scalars, mut points) = (Vec::new(), Vec::new());
    let (mut of_base, mut of_keys) = (Scalar::ZERO, HashMap::<PublicKey, Scalar>::new());
    for (claim, term) in claims {
        let Term { r, s, k } = term.as_deref()?;
        let z = Scalar::from(u128::from(rng.next_u64()) << 64 | u128::from(rng.next_u64()));
        of_base -= z * s;
        *of_keys.entry(claim.key).or_default() += z * k;
        scalars.push(z);
        points.push(r);
    }
    let keys: Vec<_> = of_keys.keys().map(|key| unpack(*key)).collect::<Option<_>>()?;
    scalars.extend(of_keys.values());
    points.extend(&keys);
    scalars.push(of_base);
    points.push(&ED25519_BASEPOINT_POINT);
    let sum = EdwardsPoint::vartime_multiscalar_mul(&scalars, points);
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
        sum_holds(&batch.claims, &mut rand::rng()).is_some()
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
        assert_eq!(turns_of(batch), (2, vec![0, 1]));
    }

    fn turns_of(mut batch: Batch) -> (usize, Vec<usize>) {
        (1..).find_map(|turns| Some((turns, batch.find_false(&mut rand::rng())?))).unwrap()
    }

    #[test]
    fn the_search_for_false_signatures_takes_turns() {
        let (mut batch, false_ones) = (Batch::default(), vec![0, TURN_CLAIMS, 2 * TURN_CLAIMS]);
        let (good, bad) = (signed(7), Claim { statement: statement(8), ..signed(7) });
        for at in 0..=2 * TURN_CLAIMS {
            batch.add(if false_ones.contains(&at) { bad.clone() } else { good.clone() });
        }
        assert_eq!(turns_of(batch), (4, false_ones));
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
