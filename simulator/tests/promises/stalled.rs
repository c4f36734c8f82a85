//! Ways to stop the ordering.

use arma_simulator::Setup;
use arma_simulator::byzantine::{PickyProposer, SilentProposer, Starver};
use arma_wire::{BlockNumber, Role, Round, Term, VoteKind};

use crate::*;

#[test]
fn starved_secondaries_still_get_every_batch() {
    let mut net = Setup::new(SEED).primary_behaves(Starver).start();
    net.follow(P4.assembler(0));
    let txs = net.run_under_load(ms(500));
    net.expect_ordered_once(&txs);
    net.settle();
}

#[test]
fn silent_proposer_costs_one_round_and_is_then_skipped() {
    let mut net = Setup::new(SEED).party_behaves(P2, SilentProposer).start();
    order_frames(&mut net, 20);
    assert_eq!(net.headers().iter().filter(|header| header.round > Round(0)).count(), 1);
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn proposer_that_ignores_a_shard_does_not_stall_it() {
    let mut net =
        Setup::new(SEED).shards(2).party_behaves(P3, PickyProposer::ignoring(SHARD)).start();
    order_frames(&mut net, 20);
    assert!(net.headers().iter().any(|header| header.proposer == P3));
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn proposer_that_admits_only_complaints_deposes_nobody() {
    let mut net = Setup::new(SEED).party_behaves(P3, PickyProposer::only_complaints()).start();
    order_frames(&mut net, 20);
    net.settle();
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn frozen_primary_and_proposer_with_full_buffers_blocks_nobody() {
    let mut net = Setup::new(SEED).start();
    net.freeze(P1);
    let txs = net.run_under_load(ms(2000));
    net.expect_ordered_once(&txs);
    assert_eq!(net.term(SHARD), Term(1));
    net.settle();
}

#[test]
fn frozen_primary_is_deposed_for_its_silence_and_not_after_t2() {
    let mut net = Setup::new(SEED).as_released().start();
    order_frames(&mut net, 3);
    net.freeze(P1);
    net.submit_many(1);
    expect_deposed_for(&mut net, arma_wire::Grievance::Unreachable);
}

#[test]
fn consenter_that_keeps_crashing_in_mid_round_while_another_is_down_stalls_nothing() {
    let mut net = Setup::new(SEED).start();
    net.crash(P4.consenter());
    let signed = net.watch(|sent| {
        sent.from == P3.consenter()
            && matches!(sent.message, Message::Vote(_) | Message::Proposal(_))
    });
    let mut txs = Vec::new();
    for crash in 0..60 {
        txs.extend(net.submit_many(1));
        net.run_until_caught(signed, net.caught(signed).len() + 1 + crash % 3);
        net.cut_power(P3.consenter());
        net.restart(P3);
    }
    net.expect_ordered_once(&txs);
    net.settle();
}

#[test]
fn complaints_outlive_a_restart_of_the_consenters() {
    let mut net = Setup::new(SEED).start();
    net.crash(P1);
    let complaints = net.hold(is_complaint);
    let tx = net.submit_to_all(b"sell 10");
    net.run_until_caught(complaints, 9);
    for party in [P2, P3, P4] {
        net.crash(party.consenter());
        net.restart(party);
    }
    net.lift(complaints);
    net.expect_ordered_once(&[tx]);
    net.settle();
}

#[test]
fn consenter_that_missed_the_last_votes_catches_up_on_an_idle_network() {
    let mut net = Setup::new(SEED).start();
    let missed = net.hold(|sent| {
        let is_precommit =
            matches!(sent.message, Message::Vote(vote) if vote.kind == VoteKind::Precommit);
        sent.to == P4.consenter() && is_precommit
    });
    // Its own party's consenter is then the only way for this assembler to learn of the block.
    net.hold(|sent| {
        sent.to.party == P4
            && sent.from.party != P4
            && sent.to.role != Role::Consenter
            && !is_batch(sent)
    });
    order_frames(&mut net, 1);
    net.run_for(ms(1000));
    assert!(!net.caught(missed).is_empty());
    assert_eq!(net.status(P4.assembler(0)).unwrap().block, BlockNumber(1));
    assert_eq!(net.newest_block(), BlockNumber(1));
}

#[test]
fn skipped_party_still_proposes_once_all_others_have_failed() {
    let mut net = Setup::new(SEED).start();
    net.crash(P2.consenter());
    order_frames(&mut net, 6);
    net.restart(P2);
    net.run_for(ms(500));
    assert_eq!(net.headers().last().unwrap().skipped[0].party, P2);

    net.hold(|sent| matches!(sent.message, Message::Proposal(_)) && sent.from.party != P2);
    let tx = net.submit_to_all(b"sell 10");
    net.expect_ordered_once(&[tx]);
    assert_eq!(net.headers().last().unwrap().proposer, P2);
}
