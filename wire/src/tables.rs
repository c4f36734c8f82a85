//! Tables of multiples for the keys that sign again and again.
//!
//! With one for the key and one for the base point, checking a signature takes 84 additions, and none of
//! the usual 250 doublings. Keys and signatures are public, so the time may depend on them.

use std::collections::HashMap;
use std::sync::LazyLock;

use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::edwards::CompressedEdwardsY;
use curve25519_dalek::traits::Identity;
use curve25519_dalek::{EdwardsPoint, Scalar};

use crate::PublicKey;

/// 640 KiB, once for the process.
const BASE_BITS: usize = 8;
/// 130 KiB for each key.
const KEY_BITS: usize = 5;
/// A table costs about what it saves in this many checks.
const USES_FOR_A_TABLE: u32 = 8;
/// All is forgotten with this many keys, or after this many checks, so that retired keys make room.
const MOST_KEYS: usize = 1 << 14;
const CHECKS_REMEMBERED: u32 = 1 << 20;

static BASE: LazyLock<Multiples<BASE_BITS>> =
    LazyLock::new(|| Multiples::of(ED25519_BASEPOINT_POINT));

/// For each digit of a scalar in base 2^BITS, the point times that digit's weight, times 1 to half the base.
struct Multiples<const BITS: usize>(Vec<EdwardsPoint>);

impl<const BITS: usize> Multiples<BITS> {
    const HALF: usize = 1 << (BITS - 1);
    /// A scalar has 253 bits, so the last digit has room for a carry.
    const DIGITS: usize = 255_usize.div_ceil(BITS);

    fn of(point: EdwardsPoint) -> Self {
        let (mut multiples, mut weight) = (Vec::with_capacity(Self::DIGITS * Self::HALF), point);
        for _ in 0..Self::DIGITS {
            multiples.extend(
                std::iter::successors(Some(weight), |last| Some(last + weight)).take(Self::HALF),
            );
            weight = multiples[multiples.len() - 1] + multiples[multiples.len() - 1];
        }
        Self(multiples)
    }

    /// Adds the point times `factor` to `sum`. Digits above half the base count as negative.
    fn add_to(&self, mut sum: EdwardsPoint, factor: &Scalar) -> EdwardsPoint {
        let (bytes, mut carry) = (factor.as_bytes(), 0);
        let byte = |at: usize| usize::from(bytes.get(at).copied().unwrap_or(0));
        for (place, row) in self.0.chunks(Self::HALF).enumerate() {
            let (at, shift) = (place * BITS / 8, place * BITS % 8);
            let digit = carry + ((byte(at) | byte(at + 1) << 8) >> shift) % (1 << BITS);
            carry = usize::from(digit > Self::HALF);
            match (carry, if carry == 0 { digit } else { (1 << BITS) - digit }) {
                (_, 0) => {}
                (0, size) => sum += &row[size - 1],
                (_, size) => sum -= &row[size - 1],
            }
        }
        sum
    }
}

struct Known {
    /// Negated. `None` if the key is no point.
    point: Option<EdwardsPoint>,
    is_weak: bool,
    uses: u32,
    table: Option<Multiples<KEY_BITS>>,
}

/// What one thread remembers of the keys that it has met.
pub(crate) struct Keys {
    known: HashMap<PublicKey, Known>,
    most_tables: usize,
    tables: usize,
    checks: u32,
}

impl Keys {
    pub(crate) fn new(most_tables: usize) -> Self {
        Self { known: HashMap::new(), most_tables, tables: 0, checks: 0 }
    }

    fn meet(&mut self, key: PublicKey) -> &mut Known {
        if self.known.len() == MOST_KEYS || self.checks >= CHECKS_REMEMBERED {
            *self = Self::new(self.most_tables);
        }
        self.known.entry(key).or_insert_with(|| {
            let point = CompressedEdwardsY(key.0).decompress().map(|point| -point);
            Known {
                point,
                is_weak: point.is_none_or(|it| it.is_small_order()),
                uses: 0,
                table: None,
            }
        })
    }

    pub(crate) fn point(&mut self, key: PublicKey) -> Option<EdwardsPoint> {
        self.meet(key).point.map(|negated| -negated)
    }

    pub(crate) fn has_table_or_room(&mut self, key: PublicKey) -> bool {
        self.meet(key).table.is_some() || self.tables < self.most_tables
    }

    /// Whether anyone can sign for it, or it is no point.
    pub(crate) fn is_weak(&mut self, key: PublicKey) -> bool {
        self.meet(key).is_weak
    }

    /// sB - kA, where A is the key: what the R of a true signature is.
    pub(crate) fn expected_r(
        &mut self,
        key: PublicKey,
        s: &Scalar,
        k: &Scalar,
    ) -> Option<EdwardsPoint> {
        self.checks += 1;
        let has_room = self.tables < self.most_tables;
        let known = self.meet(key);
        let (point, is_due) = (known.point?, known.uses == USES_FOR_A_TABLE && has_room);
        known.uses += 1;
        if is_due {
            known.table = Some(Multiples::of(point));
        }
        let expected = match &known.table {
            Some(table) => table.add_to(BASE.add_to(EdwardsPoint::identity(), s), k),
            None => EdwardsPoint::vartime_double_scalar_mul_basepoint(k, &point, s),
        };
        self.tables += usize::from(is_due);
        Some(expected)
    }
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;
    use ed25519_dalek::{Signer, Verifier};
    use proptest::prelude::*;

    use super::*;
    use crate::signing::Kind;
    use crate::{Claim, Ed25519, NetworkId, Scheme, SecretKey, Signature, Statement};

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]

        #[test]
        fn a_table_gives_the_product_also_for_a_point_with_torsion(bytes: [u8; 32], seed: [u8; 32], torsion in 0..8usize) {
            let point = ED25519_BASEPOINT_POINT * Scalar::from_bytes_mod_order(seed) + EIGHT_TORSION[torsion];
            let table = Multiples::<KEY_BITS>::of(point);
            let edges = [[0; 32], [0xff; 32], [0x80; 32], [0x10; 32], bytes].map(Scalar::from_bytes_mod_order);
            for factor in edges.into_iter().chain([-Scalar::ONE]) {
                prop_assert_eq!(table.add_to(EdwardsPoint::identity(), &factor), point * factor);
                prop_assert_eq!(BASE.add_to(EdwardsPoint::identity(), &factor), ED25519_BASEPOINT_POINT * factor);
            }
        }

        #[test]
        fn a_verdict_is_dalek_s_before_and_after_the_key_has_a_table(seed: [u8; 32], flipped in 0..512usize) {
            let key = SecretKey::from_seed(seed);
            for round in 0..2 * USES_FOR_A_TABLE as u8 {
                let statement = Statement::new(NetworkId(seed), Kind::Share, &[&[round]]);
                let mut signature = key.0.sign(statement.bytes()).to_bytes();
                signature[flipped / 8] ^= (round % 2) << (flipped % 8);
                let theirs = key.0.verifying_key().verify(statement.bytes(), &signature.into()).is_ok();
                let claim = Claim { signature: Signature(signature), key: key.public(), statement };
                prop_assert_eq!((Ed25519.verify(&claim), theirs), (round % 2 == 0, round % 2 == 0));
            }
        }
    }
}
