//! Verifies clients' signatures many at a time, by the rules of ZIP 215, which give a signature
//! the same verdict alone or in any batch. So parties agree however they group them.
//!
//! A signature (R, s) under the key A holds if 8(R + kA - sB) is the identity, where k hashes R, A
//! and the statement. A batch sums these terms, each times a random z of 128 bits.
//!
//! ed25519-zebra does the same in one call, which unpacks every key again and cannot be
//! interrupted. Here a node can spread a large batch over several turns, and the sum runs in vector
//! lanes where the CPU has them. If the sum fails, zebra finds the false signatures.

#[cfg(target_arch = "x86_64")]
mod lanes;

#[cfg(not(target_arch = "x86_64"))]
mod lanes {
    #[derive(Clone, Copy)]
    pub(super) enum Lanes {}

    impl Lanes {
        pub(super) fn detect() -> Option<Self> {
            None
        }

        pub(super) fn sum_vanishes(self, _: &[super::Summand]) -> bool {
            match self {}
        }
    }
}

use std::cell::RefCell;
use std::collections::HashMap;

use curve25519_dalek::Scalar;
use curve25519_dalek::constants::ED25519_BASEPOINT_COMPRESSED;
use curve25519_dalek::edwards::{CompressedEdwardsY, EdwardsPoint};
use curve25519_dalek::traits::{IsIdentity, VartimeMultiscalarMul};
use ed25519_zebra::VerificationKeyBytes;
use ed25519_zebra::batch::Item;
use rand::CryptoRng;

use self::lanes::Lanes;
use crate::tables::Keys;
use crate::{Claim, Claims, PublicKey};

/// After a failure, smaller batches clear most honest signatures cheaply. Halving further would
/// let a client whose every signature is false multiply the work.
const GROUP: usize = 32;
/// Claims searched in one turn. Each may cost five times what it does in a sum.
const TURN_CLAIMS: usize = 4 * GROUP;
/// Below this many claims, the lanes' fixed cost outweighs their gain.
const FEWEST_FOR_LANES: usize = 8;
/// The clients' keys for which one thread keeps a table.
const CLIENT_TABLES: usize = 256;
/// Up to this many claims are cheaper one by one, with their keys' tables, than as a sum.
const FEW: usize = 4;

thread_local!(static KEYS: RefCell<Keys> = RefCell::new(Keys::new(CLIENT_TABLES)));

pub(crate) struct Batch {
    lanes: Option<Lanes>,
    claims: Vec<(Claim, Option<Term>)>,
    /// Once the sum has failed, how many claims have been searched.
    searched: Option<usize>,
    false_ones: Vec<usize>,
}

/// A claim whose s is well-formed.
struct Term {
    r: CompressedEdwardsY,
    /// Without lanes this is most of the work, so it is done as the claim is added.
    unpacked_r: Option<Box<EdwardsPoint>>,
    s: Scalar,
    k: Scalar,
}

struct Summand {
    factor: Scalar,
    point: CompressedEdwardsY,
}

impl Term {
    /// A lone claim needs no random factor, and can use tables. `None` if R or the key
    /// is no point.
    fn holds(&self, key: PublicKey) -> Option<bool> {
        let expected = KEYS.with_borrow_mut(|keys| keys.expected_r(key, &self.s, &self.k))?;
        Some((self.point_r()? - expected).mul_by_cofactor().is_identity())
    }

    fn point_r(&self) -> Option<EdwardsPoint> {
        self.unpacked_r.as_deref().copied().or_else(|| self.r.decompress())
    }

    fn of(claim: &Claim, unpacks: bool) -> Option<Self> {
        let (r, s, k) = claim.parts()?;
        Some(Self {
            r,
            unpacked_r: if unpacks { Some(Box::new(r.decompress()?)) } else { None },
            s,
            k,
        })
    }
}

impl Default for Batch {
    fn default() -> Self {
        Self { lanes: Lanes::detect(), claims: Vec::new(), searched: None, false_ones: Vec::new() }
    }
}

impl Claims for Batch {
    fn add(&mut self, claim: Claim) {
        let term = Term::of(&claim, self.lanes.is_none());
        self.claims.push((claim, term));
    }

    fn find_false(&mut self, rng: &mut dyn CryptoRng) -> Option<Vec<usize>> {
        let lanes = self.lanes.filter(|_| self.claims.len() >= FEWEST_FOR_LANES);
        let Some(first) = self.searched else {
            self.searched = Some(0);
            return sum_holds(&self.claims, lanes, rng).then(Vec::new);
        };
        let end = self.claims.len().min(first + TURN_CLAIMS);
        self.searched = Some(end);
        let groups = (first..).step_by(GROUP).zip(self.claims[first..end].chunks(GROUP));
        let failed = groups.filter(|(_, group)| !sum_holds(group, lanes, rng));
        let suspects = failed.flat_map(|(first, group)| (first..).zip(group));
        self.false_ones.extend(suspects.filter(|(_, it)| !holds_alone(&it.0)).map(|(at, _)| at));
        (end == self.claims.len()).then(|| std::mem::take(&mut self.false_ones))
    }
}

fn sum_holds(
    claims: &[(Claim, Option<Term>)],
    lanes: Option<Lanes>,
    rng: &mut dyn CryptoRng,
) -> bool {
    let is_quick =
        |(claim, _): &(Claim, _)| KEYS.with_borrow_mut(|keys| keys.has_table_or_room(claim.key));
    if claims.len() == 1 || (claims.len() <= FEW && claims.iter().all(is_quick)) {
        return claims
            .iter()
            .all(|(claim, term)| term.as_ref().and_then(|it| it.holds(claim.key)) == Some(true));
    }
    let Some(summands) = summands_of(claims, rng) else { return false };
    if let Some(lanes) = lanes {
        return lanes.sum_vanishes(&summands);
    }
    let terms = claims.iter().filter_map(|(_, term)| term.as_ref());
    let rs = terms.map(Term::point_r);
    let keys = summands[claims.len()..].iter().map(|summand| unpack(summand.point));
    let points = Vec::from_iter(rs.chain(keys));
    let sum = EdwardsPoint::optional_multiscalar_mul(summands.iter().map(|it| it.factor), points);
    sum.is_some_and(|sum| sum.mul_by_cofactor().is_identity())
}

/// Each claim's R in order, then each key once, then B. `None` if a claim is malformed.
fn summands_of(claims: &[(Claim, Option<Term>)], rng: &mut dyn CryptoRng) -> Option<Vec<Summand>> {
    let mut summands = Vec::with_capacity(claims.len());
    let (mut of_base, mut of_keys) = (Scalar::ZERO, HashMap::<PublicKey, Scalar>::new());
    for (claim, term) in claims {
        let Term { r, s, k, .. } = term.as_ref()?;
        let z = Scalar::from(u128::from(rng.next_u64()) << 64 | u128::from(rng.next_u64()));
        of_base += z * s;
        *of_keys.entry(claim.key).or_default() += z * k;
        summands.push(Summand { factor: z, point: *r });
    }
    let keys = of_keys.into_iter().map(|(key, factor)| (CompressedEdwardsY(key.0), factor));
    let rest = keys.chain([(ED25519_BASEPOINT_COMPRESSED, -of_base)]);
    summands.extend(rest.map(|(point, factor)| Summand { factor, point }));
    Some(summands)
}

fn unpack(key: CompressedEdwardsY) -> Option<EdwardsPoint> {
    KEYS.with_borrow_mut(|keys| keys.point(PublicKey(key.0)))
}

fn holds_alone(claim: &Claim) -> bool {
    let signature = ed25519_zebra::Signature::from_bytes(&claim.signature.0);
    let key = VerificationKeyBytes::from(claim.key.0);
    Item::from((key, signature, claim.statement.bytes())).verify_single().is_ok()
}

#[cfg(test)]
mod tests;
