//! The paper's four failover cases: whether the next primary has the dead one's last batch, and
//! whether a quorum has.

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
