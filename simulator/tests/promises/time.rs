//! Blocks have a time, whatever the clocks show.

use std::time::Duration;

use arma_simulator::{Setup, Simulation};

use crate::*;

/// Orders a transaction after a pause, and says how far its block's time is from the truth.
fn error_ms(net: &mut Simulation) -> i64 {
    net.run_for(Duration::from_secs(3));
    let txs = net.submit_many(1);
    net.expect_ordered_once(&txs);
    let time = net.headers().last().and_then(|header| header.time());
    time.map_or(i64::MAX, |time| time.ns_after(net.true_time()) / 1_000_000)
}

#[test]
fn one_clock_that_is_an_hour_off_costs_neither_accuracy_nor_a_round() {
    for ahead_s in [3600, -3600] {
        let mut net = Setup::new(SEED).start();
        net.set_clock(P2, ahead_s);
        for _ in 0..8 {
            assert!(error_ms(&mut net).abs() < 100);
        }
        assert!(net.headers().iter().any(|header| header.proposer == P2));
        assert!(net.headers().iter().all(|header| header.round.0 == 0));
    }
}

#[test]
fn ordering_goes_on_in_the_least_steps_with_all_clocks_set_back_an_hour() {
    let mut net = Setup::new(SEED).start();
    error_ms(&mut net);
    let before = net.headers().last().and_then(|header| header.time());
    [P1, P2, P3, P4].into_iter().for_each(|party| net.set_clock(party, -3600));
    for _ in 0..4 {
        error_ms(&mut net);
    }
    let after = net.headers().last().and_then(|header| header.time());
    assert_eq!(after, before.map(|time| time.plus_ns(4)));
}
