//! The paper's four failover cases: whether the next primary has the dead one's last batch, and
//! whether a quorum has. Then how long a failover takes, in simulated time.

use arma_simulator::Setup;
use arma_simulator::byzantine::Censor;
use arma_wire::Term;

use crate::*;

/// The primary dies once `receivers` have attested its batch. Their shares arrive before the term
/// changes in one run, and after it in another.
fn fail_over(setup: impl Fn() -> Setup, receivers: &'static [PartyId]) {
    for shares_are_late in [false, true] {
        let mut net = setup().start();
        let unsent = net.hold(|sent| {
            is_batch(sent) && sent.from.party == P1 && !receivers.contains(&sent.to.party)
        });
        let shares = net.hold(|sent| matches!(sent.message, Message::Share(share) if share.batch.place.term == Term(0)));
        let tx = net.submit_to_all(b"sell 10");
        net.run_until_accepted();
        net.run_until_caught(unsent, 1);
        net.run_until(|net| {
            receivers
                .iter()
                .all(|party| net.caught(shares).iter().any(|sent| sent.from.party == *party))
        });
        net.crash(P1);
        if shares_are_late {
            net.run_until(|net| net.term(SHARD) > Term(0));
        }
        net.deliver(shares);
        let next = net.submit_to_all(b"sell 20");
        net.expect_ordered_once(&[tx.clone(), next]);
        net.settle();
        assert_eq!(net.times_ordered(&tx), 1);
    }
}

#[test]
fn batch_at_the_next_primary_and_a_quorum_is_ordered_once() {
    fail_over(|| Setup::new(SEED), &[P2, P3]);
}

#[test]
fn batch_at_neither_the_next_primary_nor_a_quorum_is_ordered_once() {
    fail_over(|| Setup::new(SEED), &[]);
    fail_over(|| Setup::new(SEED), &[P4]);
}

#[test]
fn batch_at_a_quorum_but_not_the_next_primary_is_ordered_once() {
    fail_over(|| Setup::new(SEED), &[P3, P4]);
}

#[test]
fn batch_at_the_next_primary_but_no_quorum_is_ordered_once() {
    fail_over(|| Setup::new(SEED), &[P2]);
}

#[test]
fn batch_that_the_next_primary_ignores_is_ordered_once() {
    let setup = || Setup::new(SEED).parties(7).party_behaves(P2, Censor::all());
    fail_over(setup, &[P3]);
    fail_over(setup, &[P3, P4, PartyId(5)]);
}

/// Kills the shard's primary, and gives the simulated time until the next transaction is ordered.
fn time_to_fail_over(net: &mut Simulation, primary: PartyId) -> Duration {
    net.crash(primary);
    let (began, tx) =
        (net.now(), net.submit_to_all(format!("after {primary} at {:?}", net.now()).as_bytes()));
    net.expect_ordered_once(&[tx]);
    net.now().since(began)
}

#[test]
fn failover_takes_no_longer_for_what_came_before() {
    let histories: [fn(&mut Simulation); 3] = [
        |_| {},
        |net| {
            net.crash(P1);
            net.restart(P1);
            net.run_for(ms(2000));
        },
        |net| net.run_for(ms(3_600_000)),
    ];
    for (number, history) in histories.into_iter().enumerate() {
        let mut net = Setup::new(SEED).start();
        let first = net.submit_to_all(b"first");
        net.expect_ordered_once(&[first]);
        history(&mut net);
        let second = net.submit_to_all(b"second");
        net.expect_ordered_once(&[second]);
        assert!(time_to_fail_over(&mut net, P1) < ms(500), "history {number}");

        net.restart(P1);
        net.run_for(ms(2000));
        assert!(time_to_fail_over(&mut net, P2) < ms(500), "history {number}, again");
    }
}

#[test]
fn a_dead_successor_costs_no_second_wait() {
    let mut net = Setup::new(SEED).parties(7).start();
    net.crash(P2);
    net.run_under_load(ms(1000));
    assert!(time_to_fail_over(&mut net, P1) < ms(500));
    assert_eq!(net.term(SHARD), Term(2));
}
