//! New parties, from learner to voter.

use arma_simulator::Setup;
use arma_wire::message::End;
use arma_wire::{BlockNumber, Change, Role};

use crate::*;

#[test]
fn three_parties_that_are_added_and_never_started_stop_nothing() {
    let mut net = Setup::new(SEED).shards(2).start();
    net.reconfigure(&[Edit::AddParty, Edit::AddParty, Edit::AddParty]);
    net.crash(P4);
    let txs = net.run_under_load(ms(1500));
    net.expect_ordered_once(&txs);
    let network = net.network();
    assert_eq!((network.members().len(), network.size(), network.faults()), (7, 4, 1));
    net.reconfigure(&[5, 6, 7].map(|party| Edit::RemoveParty(PartyId(party))));
    net.settle();
}

#[test]
fn new_party_holds_the_whole_ledger_and_then_counts() {
    for setup in [Setup::new(SEED), Setup::new(SEED).own_logs()] {
        let mut net = setup.window(20).shards(2).start();
        order_frames(&mut net, 50);
        let txs = grow(&mut net, 1);
        net.expect_ordered_once(&txs);
        // Four of five make a quorum, so nothing is decided now without its votes.
        net.crash(P1);
        order_frames(&mut net, 3);
        net.run_for(ms(500));
        for party in [P2, P3, P4] {
            net.crash(party);
        }
        assert_eq!(net.read(P5.assembler(0), BlockNumber(1)), End::Newest(net.newest_block()));
    }
}

#[test]
fn assembler_copies_history_then_batchers_fetch_only_the_window_then_the_party_votes() {
    let mut net = Setup::new(SEED).window(40).own_logs().start();
    order_frames(&mut net, 200);
    net.reconfigure(&[Edit::AddParty]);
    let asked = net.watch(|sent| {
        sent.from.party == P5
            && matches!(sent.message, Message::FetchBatches(_) | Message::Change(_))
    });
    let given = net.watch(|sent| is_batch(sent) && sent.to == P5.batcher(SHARD));
    net.launch(P5);
    net.run_until(|net| net.network().is_voter(P5));

    let mut askers: Vec<_> = net.caught(asked).iter().map(|sent| sent.from.role).collect();
    askers.dedup();
    assert_eq!(askers, [Role::Assembler(0), Role::Batcher(SHARD), Role::Consenter]);
    let height_of =
        |sent: &Sent| if let Message::Batch(it) = &sent.message { it.height().0 } else { 0 };
    let heights: Vec<_> = net.caught(given).iter().map(height_of).collect();
    // An answer may run on below the window, which is 5 batches, and no more is asked for.
    assert_eq!(heights.first(), Some(&200));
    assert_eq!(net.caught(asked).iter().filter(|it| it.from == P5.batcher(SHARD)).count(), 1);
    assert!(matches!(net.network().step().unwrap().change, Change::Ready(_)));
    net.settle();
}

#[test]
fn learner_gets_no_vote_while_any_of_its_roles_is_down_or_behind() {
    for node in [P5.assembler(0), P5.batcher(ShardId(1))] {
        for own_logs in [false, true] {
            let setup = Setup::new(SEED).shards(2);
            let mut net = setup.settings(|engine| engine.share_logs = Some(!own_logs)).start();
            order_frames(&mut net, 5);
            net.reconfigure(&[Edit::AddParty]);
            let starved = net.hold(move |sent| is_batch(sent) && sent.to == node);
            net.launch(P5);
            net.run_under_load(ms(1500));
            net.crash(node);
            net.lift(starved);
            net.run_for(ms(1500));
            assert!(net.network().is_learner(P5));
            assert!(!net.status(P5.router(0)).unwrap().voting);
            net.settle();
            assert!(net.network().is_voter(P5));
        }
    }
}

#[test]
fn what_only_a_learner_accepted_is_ordered() {
    let mut net = Setup::new(SEED).start();
    net.reconfigure(&[Edit::AddParty]);
    net.hold(|sent| matches!(sent.message, Message::Change(_)));
    net.launch(P5);
    net.run_for(ms(500));
    let txs = net.submit_many_to(&[P5], 8);
    net.expect_ordered_once(&txs);
    assert!(net.network().is_learner(P5));
}

#[test]
fn lone_party_grows_into_four() {
    let mut net = Setup::new(SEED).parties(1).start();
    let txs = grow(&mut net, 3);
    net.expect_ordered_once(&txs);
    net.crash(P1);
    order_frames(&mut net, 3);
    net.settle();
}
