//! What may be forgotten, and what then happens to those who ask for it.

use arma_roles::node::LogId;
use arma_simulator::Setup;
use arma_simulator::byzantine::Boaster;
use arma_wire::BlockNumber;
use arma_wire::message::End;
use arma_wire::units::Size;

use crate::*;

fn limited() -> Setup {
    Setup::new(SEED).window(20).settings(|engine| engine.ledger_size = Some(Size::kib(8)))
}

#[test]
fn batchers_and_journals_stay_small_while_the_ledger_keeps_everything() {
    let mut net = Setup::new(SEED).window(20).own_logs().unpacked().start();
    order_frames(&mut net, 1500);
    net.settle();
    let ledger = net.disk_bytes(P2.assembler(0), LogId::Batches(SHARD));
    assert!(net.disk_bytes(P2.batcher(SHARD), LogId::Batches(SHARD)) < ledger / 4);
    assert!(net.disk_bytes(P2.consenter(), LogId::Consensus) < ledger);
    assert_eq!(net.read(P2.assembler(0), BlockNumber(1)), End::Newest(net.newest_block()));
}

#[test]
fn batcher_keeps_what_its_assembler_serves_from_its_log() {
    let mut net = Setup::new(SEED).window(20).start();
    order_frames(&mut net, 100);
    net.settle();
    assert_eq!(net.read(P2.assembler(0), BlockNumber(1)), End::Newest(net.newest_block()));
}

#[test]
fn batchers_keep_what_a_quorum_has_not_assembled_whatever_one_party_claims() {
    let mut net = Setup::new(SEED).window(20).own_logs().party_behaves(P2, Boaster).start();
    for party in [P1, P3, P4] {
        net.crash(party.assembler(0));
    }
    order_frames(&mut net, 100);
    net.settle();
    assert_eq!(net.read(P3.assembler(0), BlockNumber(1)), End::Newest(net.newest_block()));
}

#[test]
fn reader_is_told_that_blocks_beyond_the_ledgers_limit_are_gone() {
    for setup in [limited(), limited().own_logs()] {
        let mut net = setup.start();
        order_frames(&mut net, 200);
        net.settle();
        let first = net.status(P2.assembler(0)).unwrap().first_block;
        assert!(first > BlockNumber(1));
        assert_eq!(net.read(P2.assembler(0), BlockNumber(1)), End::Gone(first));
        assert_eq!(net.read(P2.assembler(0), first), End::Newest(net.newest_block()));
    }
}

#[test]
fn party_that_fell_behind_all_retained_history_comes_back() {
    for setup in [limited(), limited().own_logs()] {
        let mut net = setup.start();
        net.isolate(P4);
        order_frames(&mut net, 300);
        net.run_for(ms(1000));
        assert!(matches!(net.read(P1.assembler(0), BlockNumber(1)), End::Gone(_)));
        net.settle();
        // Nothing is ordered now without its shares and its votes.
        net.crash(P3);
        net.hold(|sent| is_share(sent) && sent.from.party == P2);
        order_frames(&mut net, 3);
    }
}

#[test]
fn pruning_waits_until_a_quorum_has_reported() {
    let mut net = Setup::new(SEED).window(20).own_logs().unpacked().start();
    let is_heartbeat = |sent: &Sent| matches!(sent.message, Message::Progress(_));
    let reports =
        net.hold(move |sent| is_heartbeat(sent) && sent.to.party == P2 && sent.from.party >= P3);
    // It forgets the reports from before, and from now on hears only those of two parties.
    net.crash(P2.consenter());
    net.run_for(ms(20));
    net.restart(P2);
    order_frames(&mut net, 200);
    net.run_for(ms(1000));
    let size_at = |net: &Simulation, party: PartyId| {
        net.disk_bytes(party.batcher(SHARD), LogId::Batches(SHARD))
    };
    assert!(size_at(&net, P2) > 3 * size_at(&net, P3));
    net.lift(reports);
    net.run_for(ms(1000));
    assert!(size_at(&net, P2) < 2 * size_at(&net, P3));
}

#[test]
fn shared_ledger_waits_for_its_batcher() {
    let mut net = Setup::new(SEED).start();
    order_frames(&mut net, 3);
    net.run_for(ms(50));
    let stored = net.newest_block();
    net.crash(P2.batcher(SHARD));
    order_frames(&mut net, 3);
    net.run_for(ms(3000));
    // Other parties have the batches, and a block counts only once this party's log has them too.
    assert_eq!(net.status(P2.assembler(0)).unwrap().block, stored);
    net.restart(P2);
    net.run_for(ms(2000));
    for party in [P1, P3, P4] {
        net.crash(party);
    }
    assert_eq!(net.read(P2.assembler(0), BlockNumber(1)), End::Newest(net.newest_block()));
}

#[test]
fn rebuild_whose_window_is_gone_skips_to_a_newer_one() {
    let setup = Setup::new(SEED).window(400).own_logs();
    let mut net = setup.settings(|engine| engine.ledger_size = Some(Size::kib(768))).start();
    net.isolate(P4);
    order_frames(&mut net, 300);
    // Pruned batches are still served from memory.
    let empty_caches = |net: &mut Simulation| {
        net.run_for(ms(1000));
        for party in [P1, P2, P3] {
            net.crash(party);
            net.restart(party);
        }
        net.run_for(ms(100));
    };
    empty_caches(&mut net);
    let rebuild = net.hold(
        |sent| matches!(sent.message, Message::FetchBatches(fetch) if fetch.first > fetch.last),
    );
    net.reconnect();
    net.run_until_caught(rebuild, 1);

    // The blocks after the one that it resumed at stay in every ledger, and its window does not.
    let resumed = net.newest_block();
    net.freeze(P4.batcher(SHARD));
    while net.status(P1.assembler(0)).unwrap().first_block < resumed.minus(10) {
        order_frames(&mut net, 1);
    }
    empty_caches(&mut net);
    assert!(net.status(P1.assembler(0)).unwrap().first_block <= resumed);
    net.crash(P4.assembler(0));
    net.lift(rebuild);
    net.thaw(P4);
    net.run_for(ms(5000));
    let shares = net.watch(|sent| is_share(sent) && sent.from.party == P4);
    net.hold(|sent| is_share(sent) && [P2, P3].contains(&sent.from.party));
    order_frames(&mut net, 1);
    assert!(!net.caught(shares).is_empty());
}
