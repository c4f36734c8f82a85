//! Each party tells a client where its transactions were ordered. Every receipt in every test is
//! held against the ledger; these tests see to it that receipts come.

use arma_simulator::{Setup, Simulation, Target, Transaction};
use arma_wire::message::End;
use arma_wire::{BlockNumber, Message, PartyId};

use crate::*;

#[track_caller]
fn expect_positions(net: &mut Simulation, party: PartyId, frame: &[Transaction]) {
    let told = net.ask_again(party, BlockNumber(0), frame);
    assert!(told.as_ref().is_some_and(|told| told.iter().all(Option::is_some)), "{told:?}");
}

#[test]
fn every_party_gives_the_positions_of_a_frame_that_spans_shards() {
    let mut net = Setup::new(SEED).shards(3).start();
    let txs = net.submit_many(24);
    net.run_until(|net| txs.iter().all(|tx| net.receipts_for(tx) == [P1, P2, P3, P4]));
}

#[test]
fn party_that_gets_a_frame_after_its_block_gives_the_positions() {
    let mut net = Setup::new(SEED).start();
    let txs = net.submit_many_to(&[P1, P2, P3], 16);
    net.expect_ordered_once(&txs);
    let shuffled = [9, 2, 3, 15, 0, 0].map(|at| txs[at].clone());
    expect_positions(&mut net, P4, &shuffled);
}

#[test]
fn receipt_follows_the_batch_that_was_ordered_and_not_one_that_died() {
    let mut net = Setup::new(SEED).start();
    let shares = net.hold(is_share);
    let mut txs = net.submit_many_to(&[P2, P3, P4], 3);
    txs.extend(net.submit_many(5));
    net.run_until_caught(shares, 8);
    net.crash(P1);
    net.run_until(|net| net.term_changes() > 0);
    net.lift(shares);
    net.run_until(|net| txs.iter().all(|tx| net.receipts_for(tx) == [P2, P3, P4]));
}

#[test]
fn lost_receipt_comes_again_also_after_every_party_has_restarted() {
    let mut net = Setup::new(SEED).shards(2).window(5000).start();
    let lost =
        net.hold(|sent| matches!(&sent.message, Message::Answers(it) if !it.receipts.is_empty()));
    let mut frames = Vec::new();
    for _ in 0..150 {
        frames.push(net.submit_many(4));
        net.expect_ordered_once(&frames[frames.len() - 1]);
    }
    assert_eq!(net.receipts_for(&frames[0][0]), []);
    net.lift(lost);
    expect_positions(&mut net, P1, &frames[0]);

    net.cut_power(Target::Everyone);
    net.restart(Target::Everyone);
    net.run_for(ms(500));
    for at in [0, 1, 40, 75, 149] {
        expect_positions(&mut net, P2, &frames[at]);
    }
    let since = net.newest_block();
    assert_eq!(net.ask_again(P3, since, &frames[7]), Some(vec![None; 4]));
}

#[test]
fn frame_that_has_left_the_window_is_too_old_for_a_receipt() {
    let mut net = Setup::new(SEED).window(40).start();
    let first = net.submit_many(8);
    net.expect_ordered_once(&first);
    order_frames(&mut net, 10);
    assert_eq!(net.ask_again(P1, BlockNumber(0), &first), None);
}

#[test]
fn read_that_follows_a_receipt_finds_the_block() {
    let mut net = Setup::new(SEED).start();
    for _ in 0..20 {
        let tx = net.submit_many(1).remove(0);
        net.run_until(|net| !net.receipts_for(&tx).is_empty());
        let (party, block) = (net.receipts_for(&tx)[0], net.newest_block());
        assert_eq!(net.read(party.assembler(0), block), End::Newest(block));
    }
}
