//! Changes of config under load, and the parties that miss them.

use arma_simulator::{Setup, Target};
use arma_wire::message::{End, Outcome};
use arma_wire::units::Size;
use arma_wire::{BlockNumber, ConfigNumber, Limits, Refusal, Role, Term};

use crate::*;

#[test]
fn four_five_seven_and_four_parties_lose_and_repeat_nothing() {
    for setup in [Setup::new(SEED), Setup::new(SEED).own_logs().signed()] {
        let mut net = setup.shards(2).start();
        net.follow(P1.assembler(0));
        let (mut txs, mut faults) = (net.run_under_load(ms(200)), vec![net.network().faults()]);
        for more in [1, 2] {
            txs.extend(grow(&mut net, more));
            faults.push(net.network().faults());
        }
        assert_eq!(net.term_changes(), 0);

        net.run_until_accepted();
        net.expect_ordered_once(&txs);
        for party in [P2, P5] {
            net.crash(party);
        }
        txs.extend(net.run_under_load(ms(500)));
        net.expect_ordered_once(&txs);
        net.restart(Target::Everyone);
        txs.extend(net.run_under_load(ms(300)));

        txs.extend(net.submit_many(16));
        net.reconfigure(&[P1, P2, P3].map(Edit::RemoveParty));
        faults.push(net.network().faults());
        txs.extend(net.run_under_load(ms(500)));
        net.settle();
        net.expect_ordered_once(&txs);
        assert_eq!(faults, [1, 1, 2, 1]);
        assert!(net.network().parties().eq((4..=7).map(PartyId)));
        assert!([P1, P2, P3].iter().all(|party| net.farewell_of(party.consenter()).is_some()));
    }
}

#[test]
fn config_changes_under_load_while_shares_are_delayed() {
    let mut net = Setup::new(SEED).parties(5).shards(2).start();
    let mut txs = net.run_under_load(ms(50));
    let shares = net.hold(is_share);
    txs.extend(net.run_under_load(ms(40)));
    net.reconfigure(&[Edit::RemoveParty(P5)]);
    let ended = net.headers().last().unwrap().clone();
    assert!(ended.shards.iter().all(|shard| shard.term == Term(1)));
    txs.extend(net.run_under_load(ms(20)));
    net.deliver(shares);
    net.expect_ordered_once(&txs);
    net.settle();
}

#[test]
fn change_that_one_party_alone_saw_decided_survives_a_power_cut() {
    for seed in 0..4 {
        let mut net = Setup::new(seed).start();
        let txs = net.run_under_load(ms(50));
        net.expect_ordered_once(&txs);
        net.reconfigure(&[Edit::RotateKeys(P1), Edit::RotateKeys(P2), Edit::RotateKeys(P3)]);
        net.cut_power(Target::Everyone);
        let stored = [P1, P2, P3, P4].map(|party| net.config_of(party.consenter()).0);
        assert_eq!(stored.iter().sum::<u64>(), 1);
        net.settle();
        assert_eq!(net.network().config_number(), ConfigNumber(1));
    }
}

#[test]
fn keys_addresses_and_timeouts_change_with_no_restart_and_no_pool_dropped() {
    let mut net = Setup::new(SEED).start();
    let shares = net.hold(is_share);
    let txs = net.submit_many(16);
    net.run_until_accepted();
    let timeouts =
        arma_wire::Timeouts { forward: ms(300), ..net.network().config().timeouts.clone() };
    let mut edits = [P1, P2, P3, P4].map(Edit::RotateKeys).to_vec();
    edits.extend([Edit::Move(P2), Edit::Timeouts(timeouts)]);
    net.reconfigure(&edits);
    net.lift(shares);
    net.expect_ordered_once(&txs);
    net.reconfigure(&[Edit::Move(P3)]);
    net.settle();
    assert!(net.network().config().nodes().all(|(node, _)| net.stops_of(node) == 0));
}

#[test]
fn party_that_was_down_through_two_changes_catches_up_by_itself() {
    let mut net = Setup::new(SEED).start();
    order_frames(&mut net, 3);
    net.crash(P4);
    net.reconfigure(&[Edit::RotateKeys(P1), Edit::RotateKeys(P2), Edit::RotateKeys(P3)]);
    order_frames(&mut net, 3);
    net.reconfigure(&[Edit::RotateKeys(P4), Edit::Move(P4)]);
    order_frames(&mut net, 3);
    net.restart(P4);
    net.run_for(ms(2000));
    net.crash(P3);
    order_frames(&mut net, 3);
    net.run_for(ms(100));
    assert_eq!(net.read(P4.assembler(0), BlockNumber(1)), End::Newest(net.newest_block()));
}

#[test]
fn party_that_knows_none_of_the_present_parties_catches_up_when_they_reach_it() {
    let setup = Setup::new(SEED).window(20);
    let mut net = setup.settings(|engine| engine.ledger_size = Some(Size::kib(8))).start();
    net.crash(P4);
    grow(&mut net, 3);
    net.reconfigure(&[P1, P2, P3].map(Edit::RemoveParty));
    order_frames(&mut net, 200);
    net.run_until(|net| [P1, P2, P3].iter().all(|it| net.farewell_of(it.assembler(0)).is_some()));
    assert!(net.status(P5.assembler(0)).unwrap().first_block > net.network().since());
    assert_eq!(net.config_of(P4.consenter()), ConfigNumber(0));
    net.settle();
    net.crash(P5);
    order_frames(&mut net, 3);
}

#[test]
fn nodes_follow_a_change_while_their_own_consenter_is_down() {
    let mut net = Setup::new(SEED).start();
    net.crash(P2.consenter());
    net.reconfigure(&[Edit::RotateKeys(P2)]);
    net.run_for(ms(3000));
    assert_eq!(net.primary(SHARD), P2);
    let txs = net.submit_many_to(&[P2], 8);
    net.expect_ordered_once(&txs);
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn revoked_client_is_refused_from_that_header_on() {
    let mut net = Setup::new(SEED).signed().start();
    let before = net.submit_as_guest(b"before");
    net.expect_ordered_once(&[before]);

    let shares = net.hold(is_share);
    let (in_batch, other) = (net.submit_as_guest(b"in a batch"), net.submit_to_all(b"another's"));
    net.run_until_accepted();
    net.reconfigure(&[Edit::RevokeGuest]);
    net.deliver(shares);
    net.run_for(ms(20));
    let after = net.submit_as_guest(b"after");
    net.expect_ordered_once(&[other]);
    net.settle();
    assert_eq!([&in_batch, &after].map(|tx| net.times_ordered(tx)), [0, 0]);
    assert_eq!(net.refusals_of(&after).len(), 4);
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn client_is_revoked_while_its_frames_are_between_router_and_batcher() {
    let mut net = Setup::new(SEED).signed().start();
    let parcels = net
        .hold(|sent| matches!(sent.to.role, Role::Batcher(_)) && sent.message.name() == "Parcels");
    let revoked = net.submit_as_guest(b"sell 10");
    net.run_until_caught(parcels, 4);
    let other = net.submit_to_all(b"buy 10");
    net.run_until_caught(parcels, 8);
    net.reconfigure(&[Edit::RevokeGuest]);
    net.run_for(ms(50));
    net.deliver(parcels);
    net.expect_ordered_once(&[other]);
    net.settle();
    assert_eq!(net.times_ordered(&revoked), 0);
    let refusals = net.refusals_of(&revoked);
    assert!(refusals.len() >= 3 && refusals.iter().all(|(_, why)| *why == Refusal::UnknownClient));
    // The other client's parcel was still good, and so was not sent back.
    assert_eq!((net.answers(Outcome::Unavailable), net.term_changes()), (4, 0));
}

#[test]
fn lower_limits_cut_pooled_frames_down_and_drop_only_what_is_too_long() {
    let mut net = Setup::new(SEED).start();
    let shares = net.hold(is_share);
    let (mut txs, long) = (net.submit_many(32), net.submit_to_all(&[7; 200]));
    net.run_until_accepted();
    net.reconfigure(&[Edit::Limits(Limits { transaction_size: Size(60), batch_size: Size(150) })]);
    net.lift(shares);
    // These frames are as large as before.
    txs.extend(net.submit_many(16));
    net.expect_ordered_once(&txs);
    net.settle();
    assert_eq!((net.times_ordered(&long), net.term_changes()), (0, 0));
}

#[test]
fn party_that_misses_its_own_move_is_told_over_the_links_that_it_has_open() {
    let mut net = Setup::new(SEED).start();
    order_frames(&mut net, 3);
    let deaf = net.hold(|sent| sent.to.party == P4);
    net.reconfigure(&[Edit::Move(P4)]);
    net.run_for(ms(5));
    net.lift(deaf);
    net.run_for(ms(2000));
    net.crash(P3);
    order_frames(&mut net, 3);
}

#[test]
fn failed_host_is_replaced_with_new_keys_and_needs_no_rejoin() {
    let mut net = Setup::new(SEED).start();
    order_frames(&mut net, 10);
    net.reconfigure(&[Edit::RevokeGuest]);
    order_frames(&mut net, 10);
    // Its last votes may be in the very certificate that the new host starts from.
    net.crash(P3);
    net.reconfigure(&[Edit::RotateKeys(P2), Edit::Move(P2)]);
    net.replace_host(P2);
    net.run_for(ms(1000));
    order_frames(&mut net, 3);
    net.run_for(ms(500));
    assert_eq!(net.halt_of(P2.consenter()), None);
    assert_eq!(net.read(P2.assembler(0), BlockNumber(1)), End::Newest(net.newest_block()));
}

#[test]
fn consenter_whose_first_vote_is_only_in_a_stored_step_is_not_taken_for_a_wiped_one() {
    let mut net = Setup::new(SEED).start();
    net.freeze(P4);
    net.reconfigure(&[Edit::RevokeGuest]);
    net.run_for(ms(10));
    let steps = net.watch(|sent| sent.from == P4.consenter() && sent.message.name() == "Configs");
    // It finds the whole round waiting, and decides before its disk has had a turn.
    net.thaw(P4);
    net.run_until_caught(steps, 1);
    let Message::Configs(steps) = &net.caught(steps)[0].message else { unreachable!() };
    assert!(steps[0].certified.votes().any(|vote| vote.signer == P4));
    net.cut_power(P4);
    net.settle();
    assert_eq!(net.stops_of(P4.consenter()), 1);
}
