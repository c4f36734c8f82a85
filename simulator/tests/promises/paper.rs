//! Where the protocol differs from the paper, and no fault elsewhere in these tests shows it.

use std::collections::BTreeSet;

use arma_simulator::byzantine::Censor;
use arma_simulator::{Setup, Weather};
use arma_wire::{BlockNumber, Height, Role};

use crate::*;

#[test]
fn one_signers_share_counts_once_however_often_it_arrives() {
    let mut net = Setup::new(SEED).start();
    net.weather(Weather { duplication: 1.0, ..Weather::default() });
    let others = net.hold(|sent| is_complaint(sent) || is_share(sent) && sent.from.party != P1);
    let tx = net.submit_to_all(b"sell 10");
    net.run_for(ms(1000));
    assert_eq!(net.newest_block(), BlockNumber(0));
    net.lift(others);
    net.expect_ordered_once(&[tx]);
}

#[test]
fn overdue_transaction_is_forwarded_to_the_primary_and_then_to_every_other_party() {
    let honest = (Setup::new(SEED), vec![P1], 0);
    let censoring = (Setup::new(SEED).primary_behaves(Censor::all()), vec![P1, P2, P4], 1);
    for (setup, parties, term_changes) in [honest, censoring] {
        let mut net = setup.start();
        let forwards =
            net.watch(|sent| sent.from.party == P3 && matches!(sent.message, Message::Submit(..)));
        let tx = net.submit_to(&[P3], b"sell 10");
        net.expect_ordered_once(&[tx]);
        let reached: BTreeSet<_> = net.caught(forwards).iter().map(|sent| sent.to.party).collect();
        assert_eq!(Vec::from_iter(reached), parties);
        assert_eq!(net.term_changes(), term_changes);
    }
}

#[test]
fn primary_runs_at_most_k_batches_ahead() {
    let mut net = Setup::new(SEED).protocol(|protocol| protocol.batches_ahead = 3).start();
    let shares = net.hold(is_share);
    let batches = net.watch(is_batch);
    let txs = net.run_under_load(ms(200));
    let height = |sent: &Sent| match &sent.message {
        Message::Batch(batch) => batch.height(),
        Message::Share(share) => share.batch.place.height,
        _ => Height(0),
    };
    assert_eq!(net.caught(batches).iter().map(height).max(), Some(Height(3)));
    assert_eq!(net.caught(shares).iter().map(height).max(), Some(Height(3)));
    net.lift(shares);
    net.expect_ordered_once(&txs);
}

#[test]
fn lone_complainer_keeps_attesting() {
    let mut net = Setup::new(SEED).start();
    net.hold(|sent| matches!(sent.message, Message::Submit(..)));
    let complaints = net.watch(is_complaint);
    net.submit_to(&[P4], b"sell 10");
    net.run_until_caught(complaints, 1);
    // Nothing is ordered now without its share.
    net.hold(|sent| is_share(sent) && [P2, P3].contains(&sent.from.party));
    order_frames(&mut net, 5);
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn assembler_waits_for_a_missing_batch() {
    let mut net = Setup::new(SEED).own_logs().start();
    net.follow(P4.assembler(0));
    order_frames(&mut net, 1);
    net.run_for(ms(50));
    let missing = net.hold(|sent| {
        let is_second =
            matches!(&sent.message, Message::Batch(batch) if batch.height() == Height(2));
        is_second && sent.to.role == Role::Assembler(0)
    });
    order_frames(&mut net, 4);
    net.run_for(ms(500));
    assert_eq!(net.status(P4.assembler(0)).unwrap().block, BlockNumber(1));
    net.lift(missing);
    net.settle();
}

#[test]
fn six_parties_need_five_for_a_certificate() {
    let mut net = Setup::new(SEED).parties(6).start();
    net.crash(PartyId(6));
    order_frames(&mut net, 1);
    net.crash(PartyId(5));
    let (newest, tx) = (net.newest_block(), net.submit_to_all(b"sell 10"));
    net.run_for(ms(1000));
    assert_eq!(net.newest_block(), newest);
    net.restart(PartyId(5));
    net.expect_ordered_once(&[tx]);
}
