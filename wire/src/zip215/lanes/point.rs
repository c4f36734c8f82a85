//! Eight points of Ed25519's curve, -x² + y² = 1 + dx²y², one in each lane.
//!
//! The addition is that of Hisil, Wong, Carter and Dawson (2008). On this curve it holds for every
//! pair of points, equal ones and those of small order too, so no lane needs a case of its own.

use std::arch::x86_64::*;

use super::field::{Field, Mask};

const D: [i64; 5] =
    [0x34dca135978a3, 0x1a8283b156ebd, 0x5e7a26001c029, 0x739c663a03cbb, 0x52036cee2b6ff];
const ROOT_OF_MINUS_ONE: [i64; 5] =
    [0x61b274a0ea0b0, 0xd5a5fc8f189d, 0x7ef5e9cbd0c60, 0x78595a6804c9e, 0x2b8324804fc1d];

/// The point (x/z, y/z), with xy = tz.
#[derive(Clone, Copy)]
pub(super) struct Point {
    x: Field,
    y: Field,
    z: Field,
    t: Field,
}

/// A point with the part of an addition done that depends on it alone.
#[derive(Clone, Copy)]
pub(super) struct Addend {
    y_plus_x: Field,
    y_minus_x: Field,
    twice_z: Field,
    twice_dt: Field,
}

impl Point {
    #[inline]
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn identity() -> Self {
        let (zero, one) = (Field::small(0), Field::small(1));
        Self { x: zero, y: one, z: one, t: zero }
    }

    /// From y and, in the top bit, whether x is odd. `None` unless every lane is on the curve.
    /// As ZIP 215 asks, y may be p or more, and an x of zero may be called odd.
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn decompress(words: [__m512i; 4]) -> Option<Self> {
        let (y, one) = (Field::from_words(words), Field::small(1));
        let (u, v) = (y.squared().minus(one), y.squared().times(Field::all(D)).plus(one));
        // If u/v has a square root, then this is one of u/v or of -u/v.
        let root = u.times(u.times(v).for_square_root());
        let square = v.times(root.squared());
        let (is_root, is_opposite) = (square.minus(u).is_zero(), square.plus(u).is_zero());
        if is_root | is_opposite != !0 {
            return None;
        }
        let x = root.replaced(is_opposite, root.times(Field::all(ROOT_OF_MINUS_ONE)));
        let is_odd = _mm512_test_epi64_mask(words[3], _mm512_set1_epi64(i64::MIN));
        let x = x.replaced(x.is_odd() ^ is_odd, x.negated());
        Some(Self { x, y, z: one, t: x.times(y) })
    }

    #[target_feature(enable = "avx512ifma")]
    pub(super) fn addend(&self) -> Addend {
        Addend {
            y_plus_x: self.y.plus(self.x),
            y_minus_x: self.y.minus(self.x),
            twice_z: self.z.plus(self.z),
            twice_dt: self.t.plus(self.t).times(Field::all(D)),
        }
    }

    #[target_feature(enable = "avx512ifma")]
    pub(super) fn add(&mut self, other: &Addend) {
        let a = self.y.minus(self.x).times(other.y_minus_x);
        let b = self.y.plus(self.x).times(other.y_plus_x);
        let (c, d) = (self.t.times(other.twice_dt), self.z.times(other.twice_z));
        let (e, f, g, h) = (b.minus(a), d.minus(c), d.plus(c), b.plus(a));
        *self = Self { x: e.times(f), y: g.times(h), z: f.times(g), t: e.times(h) };
    }

    #[target_feature(enable = "avx512ifma")]
    pub(super) fn double(&mut self, times: usize) {
        for _ in 0..times {
            self.add(&self.addend());
        }
    }

    /// Gives every lane the sum of all eight.
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn add_lanes(&mut self) {
        for distance in [1, 2, 4] {
            let own = _mm512_setr_epi64(0, 1, 2, 3, 4, 5, 6, 7);
            let other = _mm512_xor_si512(own, _mm512_set1_epi64(distance));
            let [x, y, z, t] = [self.x, self.y, self.z, self.t].map(|it| it.permuted(other));
            self.add(&Self { x, y, z, t }.addend());
        }
    }

    /// No point has a z of zero. Asking keeps a fault that zeroes everything from passing.
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn is_identity(&self) -> Mask {
        self.x.is_zero() & self.y.minus(self.z).is_zero() & !self.z.is_zero()
    }
}

/// A point times 0 to 8.
pub(super) struct Multiples([Addend; 9]);

impl Multiples {
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn of(mut point: Point) -> Self {
        let mut multiples = [point.addend(); 9];
        multiples[0] = Point::identity().addend();
        for factor in 2..=8 {
            point.add(&multiples[1]);
            multiples[factor] = point.addend();
        }
        Self(multiples)
    }

    /// Each lane's point times that lane's digit, which is from -8 to 8.
    #[target_feature(enable = "avx512ifma")]
    pub(super) fn times(&self, digits: __m512i) -> Addend {
        let (sizes, mut it) = (_mm512_abs_epi64(digits), self.0[0]);
        for (factor, multiple) in (1..).zip(&self.0[1..]) {
            let lanes = _mm512_cmpeq_epi64_mask(sizes, _mm512_set1_epi64(factor));
            it = Addend {
                y_plus_x: it.y_plus_x.replaced(lanes, multiple.y_plus_x),
                y_minus_x: it.y_minus_x.replaced(lanes, multiple.y_minus_x),
                twice_z: it.twice_z.replaced(lanes, multiple.twice_z),
                twice_dt: it.twice_dt.replaced(lanes, multiple.twice_dt),
            };
        }
        let negative = _mm512_cmplt_epi64_mask(digits, _mm512_setzero_si512());
        Addend {
            y_plus_x: it.y_plus_x.replaced(negative, it.y_minus_x),
            y_minus_x: it.y_minus_x.replaced(negative, it.y_plus_x),
            twice_z: it.twice_z,
            twice_dt: it.twice_dt.replaced(negative, it.twice_dt.negated()),
        }
    }
}
