use curve25519_dalek::constants::{ED25519_BASEPOINT_POINT, EIGHT_TORSION};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use ring::digest::SHA512;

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

/// Whether the sum takes it, among good ones. The lanes and dalek must agree.
fn is_summed(claim: &Claim) -> bool {
    let [plain, in_lanes] = [None, Lanes::detect()].map(|lanes| {
        let mut batch = Batch { lanes, ..Batch::default() };
        [signed(1), claim.clone(), signed(4)].into_iter().for_each(|claim| batch.add(claim));
        sum_holds(&batch.claims, lanes, &mut rand::rng())
    });
    assert_eq!(plain, in_lanes, "{claim:?}");
    plain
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
    (0..8).for_each(|seed| batch.add(signed(seed)));
    for shift in [Scalar::ONE, -Scalar::ONE] {
        let mut claim = signed(7);
        let s = &mut claim.signature.0.as_chunks_mut::<32>().0[1];
        *s = (Scalar::from_bytes_mod_order(*s) + shift).to_bytes();
        batch.add(claim);
    }
    assert_eq!(turns_of(batch), (2, vec![8, 9]));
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

/// Under a key of full order k matters, and it hashes R as it was written.
#[test]
fn the_sum_agrees_with_zebra_where_points_have_a_part_of_small_order() {
    let (secret, mut rng) = (Scalar::from(215u8), StdRng::seed_from_u64(8));
    let mut identity_beyond_p = [0xff; 32];
    (identity_beyond_p[0], identity_beyond_p[31]) = (0xee, 0x7f);
    for (of_key, of_r) in EIGHT_TORSION.iter().zip(EIGHT_TORSION.iter().rev()) {
        let key = PublicKey((secret * ED25519_BASEPOINT_POINT + of_key).compress().0);
        let nonce = Scalar::from_bytes_mod_order(rng.random());
        let mixed = (nonce * ED25519_BASEPOINT_POINT + of_r).compress().0;
        for (nonce, r) in [(nonce, mixed), (Scalar::ZERO, identity_beyond_p)] {
            let statement = statement(0);
            let hash = ring::digest::digest(&SHA512, &[&r, &key.0, statement.bytes()].concat());
            let k = Scalar::from_bytes_mod_order_wide(hash.as_ref().try_into().unwrap());
            let s = (nonce + k * secret).to_bytes();
            let signature = Signature([r, s].as_flattened().try_into().unwrap());
            let claim = Claim { signature, key, statement };
            assert_eq!((is_summed(&claim), holds_alone(&claim)), (true, true));
        }
    }
}

/// Each summand's place, its factor's digits and its point's encoding are what the lanes could get
/// wrong, so dalek works out the point that cancels the sum.
#[test]
fn the_lanes_sum_any_points_as_dalek_does() {
    let Some(lanes) = Lanes::detect() else { return eprintln!("skipped: no AVX-512 IFMA") };
    let mut rng = StdRng::seed_from_u64(215);
    let digits = [0x77, 0x88, 0xff].map(|byte| Scalar::from_bytes_mod_order([byte; 32]));
    let extremes = [[Scalar::ZERO, Scalar::ONE, -Scalar::ONE], digits].concat();
    for count in (0..40).cycle().take(400) {
        let (mut summands, mut sum) = (Vec::new(), EdwardsPoint::default());
        while summands.len() < count {
            let point = CompressedEdwardsY(extreme_or_random_bytes(&mut rng));
            let random = Scalar::from_bytes_mod_order(rng.random());
            let factor = extremes.get(rng.random_range(0..12)).copied().unwrap_or(random);
            let Some(unpacked) = point.decompress() else {
                assert!(!lanes.sum_vanishes(&[Summand { factor: Scalar::ZERO, point }]));
                continue;
            };
            sum += factor * unpacked;
            summands.push(Summand { factor, point });
        }
        let at = rng.random_range(0..=count);
        summands.insert(at, Summand { factor: Scalar::ONE, point: (-sum).compress() });
        assert!(lanes.sum_vanishes(&summands));
        summands[at].point = (ED25519_BASEPOINT_POINT - sum).compress();
        assert!(!lanes.sum_vanishes(&summands));
    }
}

/// Long runs of ones and zeros make the carries that random bytes never do.
fn extreme_or_random_bytes(rng: &mut StdRng) -> [u8; 32] {
    let mut bytes = [[0; 32], [0xff; 32], rng.random()][rng.random_range(0..3)];
    bytes[0] = rng.random();
    bytes[rng.random_range(0..32)] ^= 1 << rng.random_range(0..8);
    bytes
}
