//! Restarts, power cuts and bad disks.

use arma_simulator::{Setup, Target};
use arma_wire::message::End;
use arma_wire::{BlockNumber, Role};

use crate::*;

#[test]
fn assembler_goes_on_without_gap_or_repeat_when_only_its_consenter_restarts() {
    let mut net = Setup::new(SEED).start();
    net.follow(P2.assembler(0));
    for _ in 0..5 {
        net.run_under_load(ms(60));
        net.cut_power(P2.consenter());
        net.run_under_load(ms(30));
        net.restart(P2);
    }
    net.settle();
    assert_eq!(net.stops_of(P2.assembler(0)), 0);
}

#[test]
fn parties_that_stop_and_start_under_load_catch_up_while_it_goes_on() {
    let mut net = Setup::new(SEED).shards(2).start();
    let mut txs = Vec::new();
    for party in [P4, P3, P2, P1] {
        net.follow(party.assembler(0));
        net.crash(party);
        txs.extend(net.run_under_load(ms(300)));
        net.restart(party);
        txs.extend(net.run_under_load(ms(300)));
        let newest = net.newest_block();
        assert!(net.status(party.assembler(0)).unwrap().block >= newest.minus(5));
    }
    net.settle();
    net.expect_ordered_once(&txs);
}

#[test]
fn all_that_was_ordered_survives_a_power_cut_everywhere() {
    for own_logs in [false, true] {
        let setup =
            Setup::new(SEED).shards(2).settings(|engine| engine.share_logs = Some(!own_logs));
        let mut net = setup.start();
        net.follow(P1.assembler(0));
        for cut in 0..20 {
            net.run_under_load(ms(60));
            net.submit_many(8);
            net.run_for(ms(cut) / 2);
            net.cut_power(Target::Everyone);
            net.restart(Target::Everyone);
        }
        assert!(net.newest_block() > BlockNumber(10));
        net.settle();
    }
}

#[test]
fn flipped_bit_in_a_ledger_is_repaired_from_peers() {
    for (seed, node) in (0..6).flat_map(|seed| [(seed, P2.assembler(0)), (seed, P2.batcher(SHARD))])
    {
        let mut net = Setup::new(seed).start();
        order_frames(&mut net, 20);
        net.crash(P2);
        net.flip_bit(node);
        net.restart(P2);
        net.run_for(ms(500));
        assert_eq!(net.halt_of(node), None);
        assert_eq!(net.read(P2.assembler(0), BlockNumber(1)), End::Newest(net.newest_block()));
        net.settle();
    }
}

#[test]
fn flipped_bit_in_a_journal_is_survived_or_named() {
    for seed in 0..20 {
        let mut net = Setup::new(seed).start();
        order_frames(&mut net, 1);
        net.crash(P2);
        net.flip_bit(P2.consenter());
        net.restart(P2);
        order_frames(&mut net, 2);
        assert!(net.halt_of(P2.consenter()).is_none_or(|reason| reason.contains("journal/")));
        net.settle();
    }
}

#[test]
fn full_disk_stops_a_party_until_it_has_room() {
    let mut net = Setup::new(SEED).start();
    net.run_under_load(ms(50));
    net.fill_disk(P1);
    let txs = net.run_under_load(ms(300));
    assert!(net.stops_of(P1.batcher(SHARD)) > 0 && net.stops_of(P1.consenter()) > 0);
    net.expect_ordered_once(&txs);
    net.settle();
}

#[test]
fn failed_sync_stops_the_node_before_it_attests() {
    let mut net = Setup::new(SEED).start();
    net.run_under_load(ms(50));
    net.fail_next_sync(P2);
    let txs = net.run_under_load(ms(300));
    let nodes = [P2.batcher(SHARD), P2.consenter(), P2.assembler(0)];
    assert_eq!(nodes.map(|node| net.stops_of(node)), [1, 1, 1]);
    net.expect_ordered_once(&txs);
    net.settle();
}

#[test]
fn wiped_party_refuses_to_vote_with_its_old_keys() {
    let mut net = Setup::new(SEED).start();
    order_frames(&mut net, 3);
    net.wipe(P2);
    let votes = net.watch(|sent| sent.from == P2.consenter());
    net.restart(P2);
    order_frames(&mut net, 3);
    assert!(net.halt_of(P2.consenter()).unwrap().contains("rejoin"));
    assert!(net.caught(votes).is_empty());
}

#[test]
fn party_wiped_in_mid_round_rejoins_and_votes_only_above_that_block() {
    let mut net = Setup::new(SEED).start();
    order_frames(&mut net, 3);
    net.run_for(ms(20));
    let stuck = net.hold(is_vote);
    net.submit_many(1);
    net.run_until(|net| net.caught(stuck).iter().any(|sent| sent.from.party == P2));
    let open = net.newest_block().next();
    net.rejoin(P2);
    net.run_for(ms(300));
    assert!(net.status(P2.assembler(0)).is_some_and(|status| !status.voting));

    net.lift(stuck);
    let votes = net.watch(move |sent| is_vote(sent) && sent.from.party == P2);
    net.settle();
    net.crash(P3);
    order_frames(&mut net, 2);
    assert!(net.caught(votes).iter().all(|sent| {
        sent.from.role == Role::Consenter
            && matches!(sent.message, Message::Vote(vote) if vote.block > open)
    }));
}
