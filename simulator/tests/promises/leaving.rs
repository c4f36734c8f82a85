//! Removed parties and nodes: what they hand over, and when they stop.

use arma_simulator::Setup;
use arma_wire::BlockNumber;
use arma_wire::message::End;

use crate::*;

fn has_retired(net: &Simulation, party: PartyId) -> bool {
    let mut nodes = net.network().party(party).into_iter().flat_map(|party| party.nodes());
    nodes.all(|(node, _)| net.farewell_of(node).is_some())
}

#[test]
fn last_batch_before_a_removal_is_not_stranded_with_the_leaving_parties() {
    for setup in [Setup::new(SEED), Setup::new(SEED).own_logs()] {
        let mut net = setup.parties(6).start();
        let withheld = net.hold(|sent| is_batch(sent) && sent.to.party >= P3);
        let tx = net.submit_to(&[P1], b"sell 10");
        net.expect_ordered_once(&[tx]);
        net.reconfigure(&[Edit::RemoveParty(P1), Edit::RemoveParty(P2)]);
        net.run_for(ms(5000));
        assert_eq!(net.status(P3.assembler(0)).unwrap().block, BlockNumber(0));
        assert_eq!(net.farewell_of(P1.batcher(SHARD)), None);

        net.lift(withheld);
        net.run_until(|net| has_retired(net, P1) && has_retired(net, P2));
        net.settle();
        assert_eq!(net.read(P3.assembler(0), BlockNumber(1)), End::Newest(net.newest_block()));
    }
}

#[test]
fn removed_party_hands_its_pool_over_before_it_stops() {
    let mut net = Setup::new(SEED).parties(5).shards(2).start();
    let forwards = net.hold(|sent| matches!(sent.message, Message::Submit(..)));
    let txs = net.submit_many_to(&[P5], 24);
    net.run_until_accepted();
    net.reconfigure(&[Edit::RemoveParty(P5)]);
    net.run_for(ms(3000));
    assert!(txs.iter().all(|tx| net.times_ordered(tx) == 0));
    assert_eq!(net.farewell_of(P5.batcher(SHARD)), None);

    net.lift(forwards);
    net.run_until(|net| has_retired(net, P5));
    assert!(txs.iter().all(|tx| net.times_ordered(tx) == 1));
    let farewell = net.farewell_of(P5.consenter()).unwrap();
    assert!(farewell.contains("party 5 was removed from the network by block 1"), "{farewell}");
}

#[test]
fn party_that_was_down_when_it_was_removed_finds_out_and_stops() {
    let mut net = Setup::new(SEED).parties(5).start();
    net.crash(P5);
    net.reconfigure(&[Edit::RemoveParty(P5)]);
    net.reconfigure(&[Edit::RotateKeys(P1), Edit::RotateKeys(P2), Edit::RotateKeys(P3)]);
    order_frames(&mut net, 3);
    for _ in 0..2 {
        net.launch(P5);
        net.run_until(|net| has_retired(net, P5));
    }
}

#[test]
fn routers_and_assemblers_come_and_go() {
    let mut net = Setup::new(SEED).start();
    order_frames(&mut net, 5);
    net.reconfigure(&[Edit::Routers(P2, 2), Edit::Assemblers(P2, 2)]);
    let mut txs = net.run_under_load(ms(500));
    net.run_for(ms(100));
    assert_eq!(net.read(P2.assembler(1), BlockNumber(1)), End::Newest(net.newest_block()));
    assert!(net.status(P2.router(1)).unwrap().voting);

    net.follow(P2.assembler(1));
    net.reconfigure(&[Edit::Routers(P2, 1), Edit::Assemblers(P2, 1)]);
    txs.extend(net.run_under_load(ms(200)));
    net.settle();
    net.expect_ordered_once(&txs);
    assert!([P2.router(1), P2.assembler(1)].iter().all(|node| net.farewell_of(*node).is_some()));
    assert_eq!(net.stops_of(P2.batcher(SHARD)), 0);
}

#[test]
fn rejoining_party_is_not_left_behind_its_fence_when_every_vote_becomes_needed() {
    let mut net = Setup::new(SEED).start();
    order_frames(&mut net, 3);
    net.run_for(ms(50));
    // The others do not hear of its fence, so they decide nothing to get past it.
    let fence = net
        .hold(|sent| sent.from == P2.consenter() && matches!(sent.message, Message::Progress(_)));
    net.rejoin(P2);
    net.run_for(ms(1000));
    net.reconfigure(&[Edit::RemoveParty(P4)]);
    net.lift(fence);
    net.settle();
}

#[test]
fn removed_assembler_stops_though_its_party_is_removed_right_after() {
    let mut net = Setup::new(SEED).parties(5).start();
    net.reconfigure(&[Edit::Assemblers(P5, 2)]);
    order_frames(&mut net, 3);
    net.reconfigure(&[Edit::Assemblers(P5, 1)]);
    net.reconfigure(&[Edit::RemoveParty(P5)]);
    net.run_until(|net| net.farewell_of(P5.assembler(1)).is_some());
}
