//! Eight integers modulo p = 2^255 - 19, one in each lane of a vector.
//!
//! An integer is five limbs of 51 bits. The multiplier reads only the low 52 bits of a lane, so
//! every operation ends with a carry, which leaves each limb below 2^51 + 2^18.

use std::arch::x86_64::*;

const LIMB_MASK: i64 = (1 << 51) - 1;

/// One bit for each lane.
pub(super) type Mask = __mmask8;

#[derive(Clone, Copy)]
pub(super) struct Field([__m512i; 5]);

impl Field {
    /// The same integer in every lane.
    #[inline]
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn all([a, b, c, d, e]: [i64; 5]) -> Self {
        let all = |limb| _mm512_set1_epi64(limb);
        Self([all(a), all(b), all(c), all(d), all(e)])
    }

    #[inline]
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn small(value: u8) -> Self {
        Self::all([value.into(), 0, 0, 0, 0])
    }

    /// The low 255 bits of four words, which may spell p or more.
    #[inline]
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn from_words([a, b, c, d]: [__m512i; 4]) -> Self {
        Self([
            low(a),
            low(_mm512_or_si512(_mm512_srli_epi64::<51>(a), _mm512_slli_epi64::<13>(b))),
            low(_mm512_or_si512(_mm512_srli_epi64::<38>(b), _mm512_slli_epi64::<26>(c))),
            low(_mm512_or_si512(_mm512_srli_epi64::<25>(c), _mm512_slli_epi64::<39>(d))),
            low(_mm512_srli_epi64::<12>(d)),
        ])
    }

    #[inline]
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn plus(self, other: Self) -> Self {
        self.zip(other, |a, b| _mm512_add_epi64(a, b)).carried()
    }

    /// Each limb of 2p is above any that is subtracted.
    #[inline]
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn minus(self, other: Self) -> Self {
        let twice_p = Self::all([LIMB_MASK - 18, LIMB_MASK, LIMB_MASK, LIMB_MASK, LIMB_MASK]);
        self.plus(twice_p.zip(other, |p, b| _mm512_sub_epi64(_mm512_add_epi64(p, p), b)))
    }

    #[inline]
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn negated(self) -> Self {
        Self::small(0).minus(self)
    }

    #[inline]
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn times(self, other: Self) -> Self {
        let mut product = Product::new();
        for i in 0..5 {
            for j in 0..5 {
                product.add(i + j, self.0[i], other.0[j]);
            }
        }
        product.reduced()
    }

    #[inline]
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn squared(self) -> Self {
        let mut product = Product::new();
        for i in 0..5 {
            for j in i + 1..5 {
                product.add(i + j, self.0[i], self.0[j]);
            }
        }
        product.double();
        for i in 0..5 {
            product.add(2 * i, self.0[i], self.0[i]);
        }
        product.reduced()
    }

    /// To the power of (p - 5) / 8, which in binary is 250 ones, a zero and a one.
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn for_square_root(self) -> Self {
        // Writes the exponent of `tail`, which has so many bits, after that of `head`.
        let join = |mut head: Self, bits: u32, tail: Self| {
            for _ in 0..bits {
                head = head.squared();
            }
            head.times(tail)
        };
        let (mut power, mut ones) = (self, 1);
        for bit in (0..250u32.ilog2()).rev() {
            (power, ones) = (join(power, ones, power), 2 * ones);
            if 250 >> bit & 1 == 1 {
                (power, ones) = (join(power, 1, self), ones + 1);
            }
        }
        join(power, 2, self)
    }

    /// `other` in these lanes.
    #[inline]
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn replaced(self, lanes: Mask, other: Self) -> Self {
        self.zip(other, |a, b| _mm512_mask_blend_epi64(lanes, a, b))
    }

    /// Each lane takes the value of the lane that `sources` names.
    #[inline]
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn permuted(self, sources: __m512i) -> Self {
        self.zip(self, |limb, _| _mm512_permutexvar_epi64(sources, limb))
    }

    #[target_feature(enable = "avx512ifma")]
    pub(super) fn is_zero(self) -> Mask {
        self.canonical().iter().fold(!0, |zero, limb| zero & _mm512_testn_epi64_mask(*limb, *limb))
    }

    #[target_feature(enable = "avx512ifma")]
    pub(super) fn is_odd(self) -> Mask {
        _mm512_test_epi64_mask(self.canonical()[0], _mm512_set1_epi64(1))
    }

    /// The limbs of the value below p. It starts below 2p, and is p or more just if adding 19 makes
    /// it overflow 255 bits. Then that sum, less the overflow, is the value.
    #[target_feature(enable = "avx512ifma")]
    fn canonical(self) -> [__m512i; 5] {
        let increased = |mut carry: __m512i| {
            let mut limbs = self.0;
            for limb in &mut limbs {
                let sum = _mm512_add_epi64(*limb, carry);
                (*limb, carry) = (low(sum), high(sum));
            }
            (limbs, carry)
        };
        let (_, overflow) = increased(_mm512_set1_epi64(19));
        increased(times_19(overflow)).0
    }

    /// Takes limbs of up to 64 bits. The carry out of the top is worth 2^255, which is 19.
    #[inline]
    #[target_feature(enable = "avx512ifma")]
    fn carried(self) -> Self {
        let [a, b, c, d, e] = self.0;
        Self([
            _mm512_madd52lo_epu64(low(a), high(e), _mm512_set1_epi64(19)),
            _mm512_add_epi64(low(b), high(a)),
            _mm512_add_epi64(low(c), high(b)),
            _mm512_add_epi64(low(d), high(c)),
            _mm512_add_epi64(low(e), high(d)),
        ])
    }

    #[inline(always)]
    fn zip(self, other: Self, f: impl Fn(__m512i, __m512i) -> __m512i) -> Self {
        let (a, b) = (self.0, other.0);
        Self([f(a[0], b[0]), f(a[1], b[1]), f(a[2], b[2]), f(a[3], b[3]), f(a[4], b[4])])
    }
}

/// The columns of a long multiplication. The multiplier splits a product of two limbs at bit 52,
/// so its upper half belongs in the next column, where it counts twice.
struct Product {
    lower: [__m512i; 10],
    upper: [__m512i; 10],
}

impl Product {
    #[inline]
    #[target_feature(enable = "avx512ifma")]
    fn new() -> Self {
        Self { lower: [_mm512_setzero_si512(); 10], upper: [_mm512_setzero_si512(); 10] }
    }

    #[inline]
    #[target_feature(enable = "avx512ifma")]
    fn add(&mut self, column: usize, a: __m512i, b: __m512i) {
        self.lower[column] = _mm512_madd52lo_epu64(self.lower[column], a, b);
        self.upper[column + 1] = _mm512_madd52hi_epu64(self.upper[column + 1], a, b);
    }

    #[inline]
    #[target_feature(enable = "avx512ifma")]
    fn double(&mut self) {
        for column in 0..10 {
            self.lower[column] = _mm512_slli_epi64::<1>(self.lower[column]);
            self.upper[column] = _mm512_slli_epi64::<1>(self.upper[column]);
        }
    }

    /// A column is at most five products, so below 2^56, and a folded one is below 2^61.
    #[inline]
    #[target_feature(enable = "avx512ifma")]
    fn reduced(self) -> Field {
        let column =
            |at: usize| _mm512_add_epi64(self.lower[at], _mm512_slli_epi64::<1>(self.upper[at]));
        let folded = |at: usize| _mm512_add_epi64(column(at), times_19(column(at + 5)));
        Field([folded(0), folded(1), folded(2), folded(3), folded(4)]).carried()
    }
}

#[inline]
#[target_feature(enable = "avx512ifma")]
fn low(limb: __m512i) -> __m512i {
    _mm512_and_si512(limb, _mm512_set1_epi64(LIMB_MASK))
}

#[inline]
#[target_feature(enable = "avx512ifma")]
fn high(limb: __m512i) -> __m512i {
    _mm512_srli_epi64::<51>(limb)
}

#[inline]
#[target_feature(enable = "avx512ifma")]
fn times_19(limb: __m512i) -> __m512i {
    let thrice = _mm512_add_epi64(limb, _mm512_slli_epi64::<1>(limb));
    _mm512_add_epi64(thrice, _mm512_slli_epi64::<4>(limb))
}
