//! Ways to order a transaction twice.

use arma_simulator::Setup;
use arma_simulator::byzantine::{Censor, Repeater, Replayer, WindowFlusher, WrongShard};
use arma_wire::message::Outcome;
use arma_wire::units::Size;
use arma_wire::{Grievance, Term};

use crate::*;

#[test]
fn pausing_each_primary_in_turn_repeats_nothing() {
    let mut net = Setup::new(SEED).window(50).start();
    let mut txs = Vec::new();
    while net.term(SHARD) < Term(4) {
        let (term, primary) = (net.term(SHARD), net.primary(SHARD));
        txs.extend(net.run_under_load(ms(50)));
        net.freeze(primary);
        while net.term(SHARD) == term {
            txs.extend(net.run_under_load(ms(50)));
        }
        net.thaw(primary);
    }
    assert_eq!(net.primary(SHARD), P1);
    txs.extend(net.run_under_load(ms(200)));
    net.settle();
    net.expect_ordered_once(&txs);
}

#[test]
fn repeat_within_a_batch_deposes_the_primary() {
    let mut net = Setup::new(SEED).primary_behaves(Repeater::within_a_batch()).start();
    let tx = net.submit_to_all(b"sell 10");
    expect_deposed_for(&mut net, Grievance::RepeatedTransaction);
    net.settle();
    assert_eq!(net.times_ordered(&tx), 1);
}

#[test]
fn repeat_in_a_later_batch_deposes_the_primary() {
    let mut net = Setup::new(SEED).primary_behaves(Repeater::in_a_later_batch()).start();
    let tx = net.submit_to_all(b"sell 10");
    net.expect_ordered_once(std::slice::from_ref(&tx));
    net.submit_to_all(b"sell 20");
    expect_deposed_for(&mut net, Grievance::RepeatedTransaction);
    net.settle();
    assert_eq!(net.times_ordered(&tx), 1);
}

#[test]
fn repeat_is_caught_by_secondaries_that_restarted() {
    let mut net = Setup::new(SEED).primary_behaves(Repeater::in_a_later_batch()).start();
    order_frames(&mut net, 1);
    net.run_for(ms(200));
    for party in [P2, P3, P4] {
        net.crash(party.batcher(SHARD));
        net.restart(party);
    }
    net.submit_to_all(b"sell 20");
    expect_deposed_for(&mut net, Grievance::RepeatedTransaction);
}

#[test]
fn repeat_in_another_shards_batch_deposes_the_primary() {
    let mut net = Setup::new(SEED).shards(2).primary_behaves(WrongShard::default()).start();
    let txs = net.run_under_load(ms(100));
    expect_deposed_for(&mut net, Grievance::WrongShard);
    net.settle();
    net.expect_ordered_once(&txs);
}

#[test]
fn tiny_batches_do_not_flush_the_window() {
    let mut net = Setup::new(SEED).window(50).primary_behaves(WindowFlusher::after(40)).start();
    expect_deposed_for(&mut net, Grievance::RepeatedTransaction);
    assert!(net.headers().iter().map(|header| header.batches.len()).sum::<usize>() > 40);
    net.settle();
}

#[test]
fn party_cut_off_with_a_full_pool_for_longer_than_the_window_repeats_nothing() {
    let setup = Setup::new(SEED).window(20).settings(|engine| engine.pool_size = Size::kib(4));
    let mut net = setup.start();
    net.isolate(P3);
    let txs = net.run_under_load(ms(1500));
    assert!(net.answers(Outcome::Accepted) < 4 * 150, "its pool never filled");
    net.reconnect();
    net.settle();
    net.expect_ordered_once(&txs);
}

#[test]
fn forward_that_was_held_up_for_longer_than_the_window_repeats_nothing() {
    let mut net = Setup::new(SEED).window(10).start();
    let forwards = net.hold(|sent| matches!(sent.message, Message::Submit(..)));
    let tx = net.submit_to(&[P3], b"sell 10");
    net.run_until_caught(forwards, 3);
    net.lift(forwards);
    net.expect_ordered_once(std::slice::from_ref(&tx));
    order_frames(&mut net, 10);
    net.deliver(forwards);
    net.settle();
    assert_eq!(net.times_ordered(&tx), 1);
}

#[test]
fn fresh_submission_is_ordered_again_only_beyond_the_window() {
    let mut net = Setup::new(SEED).window(10).start();
    let tx = net.submit_to_all(b"sell 10");
    net.run_for(ms(200));
    net.submit_to_all(b"sell 10");
    net.run_for(ms(200));
    assert_eq!(net.times_ordered(&tx), 1);
    order_frames(&mut net, 10);
    net.submit_to_all(b"sell 10");
    net.run_for(ms(200));
    assert_eq!(net.times_ordered(&tx), 2);
}

#[test]
fn old_shares_and_complaints_decide_nothing() {
    let mut net = Setup::new(SEED).primary_behaves(Censor::sellers()).start();
    let old = net.watch(|sent| is_share(sent) || is_complaint(sent));
    order_frames(&mut net, 3);
    let tx = net.submit_to_all(b"sell 10");
    net.expect_ordered_once(&[tx]);
    net.run_for(ms(500));
    let newest = net.newest_block();
    assert!(net.caught(old).iter().any(is_complaint));
    net.deliver(old);
    net.run_for(net.inclusion_bound());
    assert_eq!(net.newest_block(), newest);
}

#[test]
fn replays_from_another_network_or_config_count_for_nothing() {
    let mut net = Setup::new(SEED).window(1000).party_behaves(P3, Replayer::default()).start();
    // One correct party's complaints, so that a replay which counted would end the term.
    net.hold(|sent| sent.from.party == P4 && matches!(sent.message, Message::Submit(..)));
    let complaints = net.watch(|sent| is_complaint(sent) && sent.from.party == P4);
    net.submit_to(&[P4], b"sell 10");
    let txs = net.run_under_load(ms(1000));
    net.expect_ordered_once(&txs);
    assert!(!net.caught(complaints).is_empty());
    assert_eq!(net.term_changes(), 0);
    net.settle();
}
