//! Many clients on slow nodes. More load must never get less work done.
//!
//! Time is simulated, so these rates are the same on any host.

use std::time::Duration;

use arma_simulator::{Costs, Served, Setup, Simulation, Target};
use arma_wire::Message;

use crate::*;

const CLIENTS: usize = 200;
/// A router checks at most 1,000 signatures a second.
const COSTS: Costs = Costs {
    signature: Duration::from_millis(1),
    node_signature: Duration::ZERO,
    message: Duration::from_micros(100),
    kib: Duration::from_millis(1),
};
const LIGHT: u32 = 100;
const SECOND: Duration = Duration::from_secs(1);

fn slow_network(parties: u16) -> Simulation {
    Setup::new(SEED).parties(parties).signed().window(100_000).costs(COSTS).start()
}

fn is_forward(sent: &Sent) -> bool {
    matches!(sent.message, Message::Submit(..))
}

#[test]
fn overloaded_network_orders_at_its_peak_shares_it_fairly_and_recovers() {
    for parties in [4, 10] {
        let mut net = slow_network(parties);
        let quiet = net.run_crowd(CLIENTS, LIGHT, SECOND).median();
        let mut second_at = |rate| net.run_crowd(CLIENTS, rate, SECOND).latencies.len();
        let peak = [500, 700, 900, 1000].map(&mut second_at).into_iter().max().unwrap();

        let overloaded = net.run_crowd(CLIENTS, 5000, 5 * SECOND);
        let ordered = overloaded.latencies.len();
        assert!(ordered >= 4 * peak, "{ordered} in 5 s, at a peak of {peak} a second");
        let least = overloaded.by_client.values().min().unwrap();
        assert_eq!(overloaded.by_client.len(), CLIENTS);
        assert!(2 * least * CLIENTS >= ordered, "one client got {least} of {ordered}");

        net.run_crowd(CLIENTS, LIGHT, 2 * SECOND);
        let after = net.run_crowd(CLIENTS, LIGHT, SECOND).median();
        assert!(after <= 2 * quiet, "{after:?}, and {quiet:?} before");
        assert_eq!(net.term_changes(), 0);
    }
}

#[test]
fn pause_of_all_parties_sets_off_no_forward() {
    let mut net = slow_network(10);
    let quiet = net.run_crowd(CLIENTS, 300, SECOND).median();
    let forwards = net.watch(is_forward);
    net.freeze(Target::Everyone);
    net.run_for(2 * SECOND);
    net.thaw(Target::Everyone);
    net.run_for(2 * SECOND);
    let after = net.run_crowd(CLIENTS, 300, SECOND).median();
    assert!(after <= 2 * quiet, "{after:?}, and {quiet:?} before");
    assert_eq!((net.caught(forwards).len(), net.term_changes()), (0, 0));
}

#[test]
fn client_that_reaches_only_some_parties_slows_no_other() {
    for reached in [&[P1][..], &[P2], &[P1, P2], &[P3, P4]] {
        let mut net = slow_network(4);
        let quiet = net.run_crowd(CLIENTS, 2 * LIGHT, SECOND).median();
        let (mut beside, mut own) = (Served::default(), Vec::new());
        for _ in 0..100 {
            own.extend(net.submit_many_to(reached, 1));
            beside.latencies.extend(net.run_crowd(CLIENTS, 2 * LIGHT, ms(20)).latencies);
        }
        net.expect_ordered_once(&own);
        assert!(2 * beside.median() <= 3 * quiet, "{:?}, and {quiet:?} alone", beside.median());
        assert_eq!(net.term_changes(), 0);
    }
}

#[test]
fn client_rate_holds_for_frames_of_any_size() {
    for frame_size in [1, 8] {
        let mut net = Setup::new(SEED)
            .window(100_000)
            .settings(|it| it.client_rate = 2000.try_into().ok())
            .start();
        let txs = Vec::from_iter((0..2400 / frame_size).flat_map(|_| net.submit_many(frame_size)));
        net.run_for(SECOND);
        let ordered = txs.iter().filter(|tx| net.times_ordered(tx) > 0).count();
        assert!((1900..=2110).contains(&ordered), "{ordered} in frames of {frame_size}");
    }
}
