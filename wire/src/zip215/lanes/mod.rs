//! Sums multiples of compressed points, eight at a time, with the 52-bit multiplier of AVX-512.
//!
//! Half of what a signature costs in a batch is the square root that decompresses its point.
//! curve25519-dalek takes those one by one, and has no way in for a point that was decompressed
//! elsewhere, so the sum is here too. Nothing here is secret, and nothing takes constant time.
//!
//! A factor is 64 digits from -8 to 7. Each place of a digit has a running sum, to which a group of
//! eight points adds its multiples. The places are joined only at the end, so the doublings are
//! paid once for all.

mod field;
mod point;

use std::arch::x86_64::*;

use self::point::{Multiples, Point};
use super::Summand;

const LANES: usize = 8;
const PLACES: usize = 64;

/// Proof that this CPU has the instructions.
#[derive(Clone, Copy)]
pub(super) struct Lanes(());

impl Lanes {
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx512ifma").then_some(Self(()))
    }

    /// Whether all are points, and eight times their sum is the identity.
    #[allow(unsafe_code)]
    pub(super) fn sum_vanishes(self, summands: &[Summand]) -> bool {
        // SAFETY: Only `detect` makes a `Lanes`, and it found the feature that this is compiled for.
        unsafe { sum_vanishes(summands) }
    }
}

#[target_feature(enable = "avx512ifma")]
fn sum_vanishes(summands: &[Summand]) -> bool {
    let mut places = vec![Point::identity(); PLACES];
    for group in summands.chunks(LANES) {
        // A spare lane has the point with y = 0, times 0.
        let (mut points, mut factors) = ([[0; 4]; LANES], [biased(&[0; 32]); LANES]);
        for (lane, summand) in group.iter().enumerate() {
            points[lane] = words_of(&summand.point.0);
            factors[lane] = biased(summand.factor.as_bytes());
        }
        let Some(points) = Point::decompress(by_word(&points)) else { return false };
        let (multiples, factors) = (Multiples::of(points), by_word(&factors));
        for (place, sum) in places.iter_mut().enumerate() {
            let shift = _mm512_set1_epi64(4 * (place % 16) as i64);
            let shifted = _mm512_srlv_epi64(factors[place / 16], shift);
            let nibbles = _mm512_and_si512(shifted, _mm512_set1_epi64(15));
            let digits = _mm512_sub_epi64(nibbles, _mm512_set1_epi64(8));
            if _mm512_test_epi64_mask(digits, digits) != 0 {
                sum.add(&multiples.times(digits));
            }
        }
    }
    let mut total = Point::identity();
    for sum in places.iter().rev() {
        total.double(4);
        total.add(&sum.addend());
    }
    total.add_lanes();
    total.double(3);
    total.is_identity() == !0
}

fn words_of(bytes: &[u8; 32]) -> [u64; 4] {
    std::array::from_fn(|word| u64::from_le_bytes(bytes.as_chunks().0[word]))
}

/// The factor plus 0x88…8, whose nibbles are the digits plus 8. A factor is below 2^253, so it fits.
fn biased(factor: &[u8; 32]) -> [u64; 4] {
    let mut carry = false;
    words_of(factor).map(|word| {
        let sum;
        (sum, carry) = word.carrying_add(0x8888_8888_8888_8888, carry);
        sum
    })
}

#[target_feature(enable = "avx512ifma")]
fn by_word(lanes: &[[u64; 4]; LANES]) -> [__m512i; 4] {
    std::array::from_fn(|word| {
        let [a, b, c, d, e, f, g, h] = lanes.map(|words| words[word].cast_signed());
        _mm512_setr_epi64(a, b, c, d, e, f, g, h)
    })
}
