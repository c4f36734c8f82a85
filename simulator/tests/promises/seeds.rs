//! The fixed set of random runs.

use arma_simulator::{Setup, run_seed};

use crate::*;

fn run(seeds: std::ops::Range<u64>) {
    let failed = |seed| run_seed(seed, false).err().map(|reason| format!("seed {seed}: {reason}"));
    assert_eq!(seeds.filter_map(failed).collect::<Vec<_>>(), Vec::<String>::new());
}

#[test]
fn first_hundred_seeds_pass() {
    run(0..100);
}

#[test]
fn second_hundred_seeds_pass() {
    run(100..200);
}

#[test]
fn seed_replays_its_run_exactly() {
    for seed in 0..12 {
        assert_eq!(run_seed(seed, false), run_seed(seed, false));
    }
}

#[test]
fn another_seed_gives_another_run() {
    let hash = |seed| {
        let mut net = Setup::new(seed).start();
        order_frames(&mut net, 1);
        net.trace_hash()
    };
    assert_eq!(hash(1), hash(1));
    assert_ne!(hash(1), hash(2));
}
