//! Ways to depose a primary that did nothing wrong.

use arma_simulator::Setup;
use arma_simulator::byzantine::Complainer;
use arma_wire::message::Outcome;
use arma_wire::units::Size;
use arma_wire::{Limits, Timeouts};

use crate::*;

#[test]
fn f_parties_that_complain_without_cause_change_no_term() {
    let setup = Setup::new(SEED).parties(7).party_behaves(P2, Complainer);
    let mut net = setup.party_behaves(P3, Complainer).start();
    let complaints = net.watch(is_complaint);
    net.run_under_load(ms(500));
    net.settle();
    assert!(!net.caught(complaints).is_empty());
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn client_that_floods_the_secondaries_alone_changes_no_term() {
    let mut net = Setup::new(SEED).settings(|engine| engine.pool_size = Size::kib(16)).start();
    let txs = net.submit_many_to(&[P2, P3, P4], 2000);
    net.run_until(|net| txs.iter().rev().all(|tx| net.times_ordered(tx) == 1));
    net.settle();
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn backlog_that_the_primary_lacks_is_ordered_a_frame_at_a_time() {
    let mut net = Setup::new(SEED).start();
    let forwards = net.hold(|sent| matches!(sent.message, Message::Submit(..)));
    let txs = net.submit_many_to(&[P3], 128);
    net.run_until_accepted();
    let one_each = Limits { transaction_size: Size(64), batch_size: Size(80) };
    let timeouts = Timeouts { forward: ms(1000), ..net.network().config().timeouts.clone() };
    net.reconfigure(&[Edit::Limits(one_each), Edit::Timeouts(timeouts)]);
    net.lift(forwards);

    let before = net.headers().len();
    net.run_for(net.inclusion_bound());
    let ordered = txs.iter().filter(|tx| net.times_ordered(tx) == 1).count();
    assert!(ordered >= 16, "{ordered} is under one frame in T1/8");
    // One forward times the primary, and one is overdue.
    assert!(net.headers()[before..].iter().all(|header| header.batches.len() <= 2));
    net.settle();
    assert!(txs.iter().all(|tx| net.times_ordered(tx) == 1));
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn overload_that_fills_the_pools_changes_no_term() {
    let setup = Setup::new(SEED).protocol(|protocol| protocol.batches_ahead = 1);
    let mut net = setup.settings(|engine| engine.pool_size = Size::kib(8)).start();
    let txs = net.submit_many(4000);
    net.run_for(ms(100));
    assert!(net.answers(Outcome::Accepted) < 4 * 4000 / 8 / 2, "the pools took it all");
    net.run_until(|net| txs.iter().rev().all(|tx| net.times_ordered(tx) == 1));
    net.settle();
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn overloaded_primary_that_prefers_tiny_batches_is_not_deposed() {
    let setup = Setup::new(SEED).protocol(|protocol| protocol.batches_ahead = 1);
    let mut net = setup.settings(|engine| engine.batch_size = Size(1)).start();
    let txs: Vec<_> = (0..400).flat_map(|_| net.submit_many(1)).collect();
    net.run_until(|net| txs.iter().rev().all(|tx| net.times_ordered(tx) == 1));
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn client_that_sends_signed_transactions_to_the_primary_alone_changes_no_term() {
    let mut net = Setup::new(SEED).signed().start();
    for _ in 0..100 {
        net.submit_many_to(&[P1], 1);
        net.run_under_load(ms(20));
    }
    net.settle();
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn secondaries_that_lag_by_a_header_change_no_term() {
    let mut net = Setup::new(SEED).protocol(|protocol| protocol.batches_ahead = 1).start();
    let complaints = net.watch(is_complaint);
    for _ in 0..10 {
        let late = net.hold(|sent| {
            [P3, P4].map(|party| party.batcher(SHARD)).contains(&sent.to)
                && matches!(sent.message, Message::Header(_) | Message::Headers(_))
        });
        order_frames(&mut net, 3);
        net.run_for(ms(150));
        net.deliver(late);
    }
    net.settle();
    assert!(net.caught(complaints).is_empty());
}

#[test]
fn primary_that_restarts_with_an_unordered_batch_is_not_deposed_by_resends() {
    let mut net = Setup::new(SEED).start();
    let shares = net.hold(is_share);
    let tx = net.submit_to_all(b"sell 10");
    net.run_until(|net| net.caught(shares).iter().any(|sent| sent.from.party == P1));
    net.crash(P1.batcher(SHARD));
    net.restart(P1);
    net.run_for(ms(20));
    net.submit_to_all(b"sell 10");
    let next = net.submit_to_all(b"sell 20");
    net.run_for(ms(20));
    net.lift(shares);
    net.settle();
    net.expect_ordered_once(&[tx, next]);
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn stalled_shard_sends_a_frame_of_forwards_to_one_party_at_a_time() {
    let mut net = Setup::new(SEED).parties(16).start();
    let (frame_bytes, t1) =
        (net.network().max_frame_bytes(), net.network().config().timeouts.forward);
    net.hold(|sent| matches!(sent.message, Message::Batch(_)));
    let forwards =
        net.watch(|sent| sent.from.party == P2 && matches!(sent.message, Message::Submit(..)));
    net.submit_many(frame_bytes);
    net.run_for(3 * t1);
    let size_of = |sent: &Sent| match &sent.message {
        Message::Submit(_, transactions) => transactions.size_bytes(),
        _ => 0,
    };
    let sent_bytes: usize = net.caught(forwards).iter().map(size_of).sum();
    assert!((4 * frame_bytes..=14 * frame_bytes).contains(&sent_bytes), "{sent_bytes}");
}

#[test]
fn forwards_that_wait_in_a_pool_take_no_room_from_clients() {
    let mut net = Setup::new(SEED).shards(1).start();
    let t1 = net.network().config().timeouts.forward;
    net.hold(|sent| matches!(sent.message, Message::Batch(_)));
    for party in [P2, P3] {
        net.submit_many_to(&[party], net.network().max_frame_bytes() / 8);
    }
    net.run_for(2 * t1);
    let before = net.answers(Outcome::Accepted);
    net.submit_to(&[P4], b"sell 10");
    net.run_for(ms(50));
    assert!(net.answers(Outcome::Accepted) > before);
}
