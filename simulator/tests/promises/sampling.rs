//! Secondaries that verify only a sample of a batch's signatures.

use std::collections::BTreeSet;

use arma_simulator::Setup;
use arma_simulator::byzantine::FalseSignatures;
use arma_wire::Sampling;

use crate::*;

/// The transactions in the padded batch that no router has verified.
const UNVERIFIED: usize = 40;
const RUNS: u64 = 250;

/// The share of secondaries that attest a batch in which `invalid` of those are badly signed.
fn measured_miss_rate(sampling: Sampling, invalid: usize) -> f64 {
    let (mut missed, mut judged) = (0, 0);
    for seed in 0..RUNS {
        let padder = FalseSignatures::padding(invalid).among(UNVERIFIED - invalid);
        let setup = Setup::new(seed).parties(7).signed().primary_behaves(padder);
        let mut net = setup.protocol(|protocol| protocol.sampling = Some(sampling)).start();
        let padded = net.hold(is_batch);
        let [shares, complaints] = [is_share, is_complaint]
            .map(|is| net.hold(move |sent| is(sent) && sent.from.party != P1));
        net.submit_to_all(b"sell 10");
        net.run_for(ms(10));
        net.deliver(padded);
        net.run_for(ms(30));
        let signers =
            |catch| net.caught(catch).iter().map(|sent| sent.from).collect::<BTreeSet<_>>().len();
        missed += signers(shares);
        judged += signers(shares) + signers(complaints);
    }
    assert_eq!(judged, 6 * RUNS as usize);
    missed as f64 / judged as f64
}

#[test]
fn measured_detection_rate_matches_the_formula() {
    for (invalid, miss_rate) in [(2, 0.6), (4, 0.3), (12, 0.1)] {
        let invalid_fraction = invalid as f64 / UNVERIFIED as f64;
        let sampling = Sampling { invalid_fraction, miss_rate };
        // No transaction is drawn twice, so the exact chance lies a little below (1 - fraction)^R.
        let valid_draw = |drawn| 1.0 - invalid as f64 / (UNVERIFIED - drawn) as f64;
        let exact: f64 = (0..sampling.sample_size()).map(valid_draw).product();
        let measured = measured_miss_rate(sampling, invalid);
        let deviation = (exact * (1.0 - exact) / (6 * RUNS) as f64).sqrt();
        println!(
            "R {}: at most {miss_rate}, exactly {exact:.3}, measured {measured:.3}",
            sampling.sample_size()
        );
        assert!(exact <= miss_rate && (measured - exact).abs() < 4.0 * deviation);
    }
}

#[test]
fn sampling_can_let_an_invalid_transaction_through() {
    let sampling = Sampling { invalid_fraction: 0.5, miss_rate: 0.5 };
    let setup = Setup::new(SEED).signed().primary_behaves(FalseSignatures::padding(1).among(30));
    let mut net = setup.protocol(|protocol| protocol.sampling = Some(sampling)).start();
    let tx = net.submit_to_all(b"sell 10");
    net.expect_ordered_once(&[tx]);
    assert_eq!(net.invalid_ordered(), 1);
    net.settle();
}
