//! Sessions keep their order and their marks. Every run in every test is held against those promises;
//! these tests bring about the cases.

use std::time::Duration;

use arma_simulator::byzantine::{Meddling, RunMeddler};
use arma_simulator::{Edit, Setup, Simulation, Target, Trick};

use crate::*;

fn signed() -> Setup {
    Setup::new(SEED).signed().window(200)
}

fn pass_windows(net: &mut Simulation, windows: usize) {
    for _ in 0..windows * 200 / 25 {
        let txs = net.submit_many(25);
        net.expect_ordered_once(&txs);
    }
}

#[test]
fn equal_payloads_are_all_ordered_through_a_crash_of_the_primary() {
    let mut net = signed().start();
    let holder = net.open_session("a");
    let shares = net.hold(is_share);
    (0..10).for_each(|_| net.append(holder, 3));
    net.run_until_caught(shares, 8);
    net.crash(P1);
    net.run_until(|net| net.term_changes() > 0);
    net.lift(shares);
    net.expect_runs_settled();
    assert_eq!(net.last_of("a"), Some(30));
}

#[test]
fn session_that_idles_for_a_hundred_windows_goes_on_after_a_restart_and_on_a_new_party() {
    let mut net = signed().start();
    let holder = net.open_session("a");
    net.append(holder, 5);
    pass_windows(&mut net, 100);
    net.cut_power(Target::Everyone);
    net.restart(Target::Everyone);
    net.reconfigure(&[Edit::AddParty]);
    net.launch(P5);
    net.run_until(|net| net.network().is_voter(P5));
    net.crash(P2);
    net.play(holder, Trick::Replays);
    let shares = net.watch(|sent| is_share(sent) && sent.from.party == P5);
    net.append(holder, 2);
    net.expect_runs_settled();
    net.run_until_caught(shares, 1);
    assert_eq!(net.last_of("a"), Some(7));
}

#[test]
fn primary_that_meddles_with_runs_gets_nothing_false_ordered() {
    for meddling in [Meddling::Reorders, Meddling::Replays, Meddling::DropsMarks, Meddling::Alters]
    {
        let mut net = signed().primary_behaves(RunMeddler::new(meddling)).start();
        let holder = net.open_session("a");
        (0..6).for_each(|_| net.append(holder, 2));
        net.expect_runs_settled();
        pass_windows(&mut net, 3);
        net.cut_power(Target::Everyone);
        net.restart(Target::Everyone);
        net.append(holder, 1);
        net.expect_runs_settled();
        assert_eq!(net.last_of("a"), Some(13), "{meddling:?}");
        assert!(net.term_changes() > 0, "{meddling:?}");
    }
}

#[test]
fn one_of_two_racing_openers_wins_and_goes_on_where_the_fenced_holder_stopped() {
    let mut net = signed().start();
    let first = net.open_session("a");
    net.append(first, 4);
    net.expect_runs_settled();
    let racers = [net.start_opening("a"), net.start_opening("a")];
    net.expect_runs_settled();
    let mut numbers = racers.map(|holder| net.next_number(holder));
    numbers.sort_unstable();
    assert_eq!((net.next_number(first), numbers), (None, [None, Some(5)]));
}

#[test]
fn closed_session_starts_anew_and_none_of_its_old_runs_fits_again() {
    let mut net = signed().start();
    let first = net.open_session("a");
    net.append(first, 4);
    net.append(first, 0);
    pass_windows(&mut net, 3);
    assert_eq!(net.last_of("a"), None);
    net.cut_power(Target::Everyone);
    net.restart(Target::Everyone);
    let second = net.open_session("a");
    net.play(second, Trick::Replays);
    net.run_for(Duration::from_secs(2));
    assert_eq!(net.last_of("a"), Some(0));
}

#[test]
fn no_hostile_client_deposes_a_correct_primary() {
    let mut net = signed().start();
    for trick in [Trick::SkipsANumber, Trick::SignsRivals, Trick::Replays] {
        let holder = net.open_session("a");
        net.append(holder, 2);
        net.play(holder, trick);
        net.run_for(2 * net.inclusion_bound());
    }
    net.settle();
    assert_eq!(net.term_changes(), 0);
}
