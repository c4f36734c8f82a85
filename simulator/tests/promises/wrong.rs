//! Ways to get something wrong into the ledger.

use arma_simulator::Setup;
use arma_simulator::byzantine::*;
use arma_wire::{Grievance, Round};

use crate::*;

/// Orders frames with `P4` cut off, and lets it catch up from `P2` alone before all may help.
fn catch_up_from_a_liar(liar: impl Behaviour + 'static) {
    let mut net = Setup::new(SEED).own_logs().party_behaves(P2, liar).start();
    net.follow(P4.assembler(0));
    let to_p4 = |sent: &Sent| is_batch(sent) && sent.to.party == P4;
    let missed = net.hold(to_p4);
    order_frames(&mut net, 5);
    net.lift(missed);
    net.hold(move |sent| to_p4(sent) && sent.from.party != P2);
    let lies =
        net.watch(|sent| matches!(&sent.message, Message::Batch(batch) if !batch.is_intact()));
    net.run_until_caught(lies, 3);
    net.settle();
}

#[test]
fn minoritys_batch_is_not_ordered_though_its_share_comes_first() {
    let mut net = Setup::new(SEED).primary_behaves(Equivocator::to_a_minority()).start();
    let minority = net.watch(|sent| is_share(sent) && sent.from.party == P4);
    let others = net.hold(|sent| is_share(sent) && sent.from.party != P4);
    net.hold(|sent| is_share(sent) && sent.from.party == P1);
    let tx = net.submit_to_all(b"sell 10");
    net.run_until_caught(minority, 4);
    net.run_for(ms(5));
    net.lift(others);
    net.expect_ordered_once(&[tx]);
    assert_eq!(net.headers().last().unwrap().total_transactions, 1, "the padded batch won");
    net.settle();
}

#[test]
fn either_of_two_batches_with_enough_shares_is_ordered_but_not_both() {
    for seed in 0..10 {
        let mut net = Setup::new(seed).primary_behaves(Equivocator::to_a_minority()).start();
        let txs = net.run_under_load(ms(50));
        net.expect_ordered_once(&txs);
        net.settle();
    }
}

#[test]
fn proposal_that_counts_a_signer_twice_is_refused() {
    let mut net = Setup::new(SEED).party_behaves(P2, DoubleCounter).start();
    let proposals =
        net.watch(|sent| sent.from.party == P2 && matches!(sent.message, Message::Proposal(_)));
    order_frames(&mut net, 8);
    assert!(!net.caught(proposals).is_empty());
    assert!(net.headers().iter().all(|header| header.proposer != P2));
    net.settle();
}

#[test]
fn certificate_that_counts_a_signer_twice_is_refused() {
    let mut net = Setup::new(SEED).party_behaves(P2, FalseCertificate).start();
    let forged =
        net.watch(|sent| sent.from.party == P2 && matches!(sent.message, Message::Headers(_)));
    order_frames(&mut net, 2);
    net.run_until_caught(forged, 3);
    order_frames(&mut net, 2);
    net.settle();
}

#[test]
fn garbled_evidence_for_some_voters_splits_nobody_off() {
    let mut net = Setup::new(SEED).party_behaves(P1, GarbledEvidence).start();
    order_frames(&mut net, 8);
    assert!(net.headers().iter().any(|header| header.round > Round(0)), "nothing was garbled");
    net.settle();
}

#[test]
fn garbled_evidence_for_one_voter_leaves_it_able_to_follow() {
    let mut net = Setup::new(SEED).party_behaves(P2, GarbledEvidence).start();
    order_frames(&mut net, 8);
    assert!(net.headers().iter().any(|header| header.proposer == P2));
    net.settle();
}

#[test]
fn fetched_batch_that_does_not_match_its_digest_is_fetched_elsewhere() {
    catch_up_from_a_liar(FalseFetch);
}

#[test]
fn shifted_boundaries_in_a_fetched_batch_are_noticed() {
    catch_up_from_a_liar(ShiftedBoundaries);
}

#[test]
fn shifted_boundaries_depose_the_primary() {
    let mut net = Setup::new(SEED).primary_behaves(ShiftedBoundaries).start();
    let txs = net.submit_many(2);
    expect_deposed_for(&mut net, Grievance::WrongDigest);
    net.expect_ordered_once(&txs);
    net.settle();
}

#[test]
fn badly_signed_padding_deposes_the_primary() {
    let mut net =
        Setup::new(SEED).signed().primary_behaves(FalseSignatures::padding(1).among(30)).start();
    let tx = net.submit_to_all(b"sell 10");
    expect_deposed_for(&mut net, Grievance::FalseSignature);
    net.expect_ordered_once(&[tx]);
    assert_eq!(net.invalid_ordered(), 0);
    net.settle();
}

#[test]
fn twins_cannot_fork_the_ledger() {
    for seed in 0..8 {
        let mut net = Setup::new(seed).twins(P1).start();
        let txs = net.run_under_load(ms(100));
        net.settle();
        net.expect_ordered_once(&txs);
    }
}

#[test]
fn consenter_that_votes_both_ways_cannot_fork_the_ledger() {
    let mut net = Setup::new(SEED).party_behaves(P2, DoubleVoter).start();
    order_frames(&mut net, 8);
    net.settle();
}
