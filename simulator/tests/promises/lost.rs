//! Ways to lose a transaction that was accepted.

use arma_simulator::Setup;
use arma_simulator::byzantine::{Censor, Equivocator};
use arma_wire::{Grievance, Role, Term};

use crate::*;

#[test]
fn censored_transaction_is_ordered_without_a_retry() {
    let mut net = Setup::new(SEED).parties(4).primary_behaves(Censor::all()).start();
    let tx = net.submit_to_all(b"sell 10");
    net.run_for(net.inclusion_bound());
    assert_eq!(net.times_ordered(&tx), 1);
    expect_deposed_for(&mut net, Grievance::Censored);
}

#[test]
fn censored_transaction_is_ordered_while_the_censor_orders_others() {
    let mut net = Setup::new(SEED).primary_behaves(Censor::sellers()).start();
    let tx = net.submit_to_all(b"sell 10");
    net.run_under_load(net.inclusion_bound());
    assert_eq!(net.times_ordered(&tx), 1);
    net.settle();
}

#[test]
fn transaction_outlasts_f_censors_in_a_row() {
    let setup = Setup::new(SEED).parties(7).primary_behaves(Censor::all());
    let mut net = setup.party_behaves(P2, Censor::all()).start();
    let tx = net.submit_to_all(b"sell 10");
    net.expect_ordered_once(&[tx]);
    assert_eq!(net.term(SHARD), Term(2));
}

#[test]
fn batch_that_reached_one_secondary_outlives_its_primary() {
    let mut net = Setup::new(SEED).start();
    net.hold(|sent| {
        sent.from.party == P1 && (is_share(sent) || is_batch(sent) && sent.to.party != P3)
    });
    let attested = net.watch(|sent| is_share(sent) && sent.from.party == P3);
    let tx = net.submit_to_all(b"sell 10");
    net.run_until_caught(attested, 1);
    net.crash(P1);
    net.expect_ordered_once(&[tx]);
    net.settle();
}

#[test]
fn transaction_in_a_different_batch_at_each_secondary_is_ordered() {
    let mut net = Setup::new(SEED).primary_behaves(Equivocator::to_each()).start();
    let tx = net.submit_to_all(b"sell 10");
    net.expect_ordered_once(&[tx]);
    assert_eq!(net.term(SHARD), Term(1));
    net.settle();
}

#[test]
fn primary_that_could_not_reach_the_consenters_loses_nothing() {
    let mut net = Setup::new(SEED).protocol(|protocol| protocol.batches_ahead = 2).start();
    let cut = net.hold(|sent| {
        let roles = [sent.from, sent.to];
        roles.contains(&P1.batcher(SHARD)) && roles.iter().any(|node| node.role == Role::Consenter)
    });
    let txs = net.run_under_load(ms(1500));
    assert!(!net.caught(cut).is_empty());
    net.lift(cut);
    net.expect_ordered_once(&txs);
    net.settle();
}

#[test]
fn transaction_that_reached_f_plus_one_parties_is_ordered() {
    let mut net = Setup::new(SEED).primary_behaves(Censor::all()).start();
    let tx = net.submit_to(&[P1, P4], b"sell 10");
    net.expect_ordered_once(&[tx]);
    net.settle();
}

#[test]
fn censored_transaction_is_ordered_though_a_party_that_accepted_it_restarts() {
    let mut net = Setup::new(SEED).primary_behaves(Censor::all()).start();
    let tx = net.submit_to(&[P1, P2, P3], b"sell 10");
    net.run_until_accepted();
    net.crash(P2);
    net.restart(P2);
    net.expect_ordered_once(&[tx]);
    net.settle();
}
