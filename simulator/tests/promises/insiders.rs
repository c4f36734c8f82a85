//! A Byzantine party costs the others little, and a correct one is never taken for it.
//!
//! The networks have the settings of `arma init`. Time is simulated, so the figures are the same on any
//! host. `--nocapture` prints them. With `ARMA_THOROUGH` set, each behaviour also runs on seven parties, and
//! the vote picker on many seeds.

use std::time::Duration;

use arma_simulator::byzantine::*;
use arma_simulator::{Costs, Setup, Simulation};
use arma_wire::health::Offence;
use arma_wire::{PartyId, Round};

use crate::*;

const CLIENTS: usize = 400;
/// A router checks at most 4,000 signatures a second.
const COSTS: Costs = Costs {
    signature: Duration::from_micros(250),
    node_signature: Duration::from_micros(100),
    message: Duration::from_micros(10),
    kib: Duration::from_micros(10),
};
const LIGHT: u32 = 100;
const OVERLOAD: u32 = 8000;
const SECOND: Duration = Duration::from_secs(1);

fn is_thorough() -> bool {
    std::env::var_os("ARMA_THOROUGH").is_some()
}

fn setup(parties: u16) -> Setup {
    Setup::new(SEED).parties(parties).signed().as_released().costs(COSTS)
}

/// The first F parties are Byzantine, so they are the first primaries too.
fn with_insiders(setup: Setup, parties: u16, make: impl Fn() -> Mixed) -> Simulation {
    (1..=(parties - 1) / 3).fold(setup, |it, id| it.party_behaves(PartyId(id), make())).start()
}

fn only(behaviour: impl Behaviour + 'static) -> Mixed {
    Mixed(vec![Box::new(behaviour)])
}

#[derive(Clone, Copy)]
struct Figures {
    median: Duration,
    top_rate: usize,
}

fn measure(net: &mut Simulation) -> Figures {
    net.run_crowd(CLIENTS, LIGHT, 10 * SECOND);
    let median = net.run_crowd(CLIENTS, LIGHT, 4 * SECOND).median();
    net.run_crowd(CLIENTS, OVERLOAD, SECOND / 2);
    Figures { median, top_rate: net.run_crowd(CLIENTS, OVERLOAD, SECOND).latencies.len() }
}

fn healthy(parties: u16) -> Figures {
    static FIGURES: [std::sync::OnceLock<Figures>; 8] = [const { std::sync::OnceLock::new() }; 8];
    *FIGURES[usize::from(parties)].get_or_init(|| measure(&mut setup(parties).start()))
}

/// Gives the offences of which party 1 of four was found guilty.
#[track_caller]
fn expect_little_harm(name: &str, make: impl Fn() -> Mixed) -> Vec<Offence> {
    let sizes = [4, 7].into_iter().take(if is_thorough() || name == "mixed" { 2 } else { 1 });
    let outcomes = Vec::from_iter(sizes.map(|parties| {
        let mut net = with_insiders(setup(parties), parties, &make);
        let (found, usual) = (measure(&mut net), healthy(parties));
        let rate = found.top_rate as f64 / usual.top_rate as f64;
        let delay = found.median.div_duration_f64(usual.median);
        let faults = net.network().faults();
        let is_harmless = rate >= 0.5 && delay <= 3.0 && net.term_changes() <= faults;
        println!(
            "{name}, N = {parties}: {:.0}% of {} tx/s, {delay:.2} times {:.1?}, {} term changes, round {}",
            100.0 * rate, usual.top_rate, usual.median, net.term_changes(), net.latest_round()
        );
        (is_harmless && net.blamed().all(|(party, _)| usize::from(party.0) <= faults), net)
    }));
    assert!(outcomes.iter().all(|(is_harmless, _)| *is_harmless));
    outcomes[0].1.blamed().map(|(_, offence)| offence).collect()
}

#[test]
fn primary_that_is_merely_slow_is_deposed_and_named() {
    assert_eq!(expect_little_harm("merely slow", || only(Laggard)), [Offence::Slow]);
}

#[test]
fn primary_that_orders_each_forward_just_before_t2_is_deposed_and_named() {
    assert_eq!(expect_little_harm("slow primary", || only(SlowPrimary(SECOND))), [Offence::Slow]);
}

#[test]
fn primary_that_orders_only_forwards_gets_all_of_them_soon() {
    expect_little_harm("only forwards", || only(SlowPrimary(Duration::ZERO)));
}

#[test]
fn slow_proposer_loses_its_turns() {
    for delay in [230, 25] {
        expect_little_harm(&format!("proposer late by {delay} ms"), || {
            only(SlowProposer(ms(delay)))
        });
    }
}

#[test]
fn hidden_lock_is_shown() {
    expect_little_harm("hidden lock", || only(HiddenLock));
}

#[test]
fn picked_votes_do_little_harm() {
    expect_little_harm("picked votes", || only(VotePicker));
}

#[test]
fn withheld_proposal_is_made_up_for() {
    expect_little_harm("withholding", || only(Withholder));
}

#[test]
fn proposal_for_a_later_round_keeps_no_share_from_the_proposer() {
    expect_little_harm("misleading proposal", || only(Misleader));
}

#[test]
fn false_signatures_rest_their_sender_and_name_it() {
    for junk in [Junk::FalseVotes, Junk::FalseShares, Junk::FalseHeaders, Junk::FalseForwards] {
        let offences = expect_little_harm(&format!("{junk:?}"), || only(Flooder::flat_out(junk)));
        assert!(offences.contains(&Offence::FalseSignature));
    }
}

#[test]
fn conflicting_votes_are_evidence_once() {
    let offences =
        expect_little_harm("conflicting votes", || only(Flooder::flat_out(Junk::ConflictingVotes)));
    assert!(offences.contains(&Offence::TwoValues));
}

#[test]
fn junk_that_is_truly_signed_gets_only_a_share() {
    for junk in [Junk::FutureVotes, Junk::StaleForwards, Junk::Fetches] {
        expect_little_harm(&format!("{junk:?}"), || only(Flooder::flat_out(junk)));
    }
}

#[test]
fn all_at_once() {
    // False signatures get a party ignored, so it can do more without them.
    let truly_signed = [Junk::ConflictingVotes, Junk::StaleForwards, Junk::Fetches];
    for (name, junk) in [("mixed", &Junk::ALL[..]), ("mixed, truly signed", &truly_signed)] {
        expect_little_harm(name, || {
            let mut all: Vec<Box<dyn Behaviour>> = vec![
                Box::new(Laggard),
                Box::new(SlowPrimary(SECOND)),
                Box::new(SlowProposer(ms(230))),
                Box::new(HiddenLock),
                Box::new(VotePicker),
                Box::new(Withholder),
                Box::new(Waker::OneVoter),
                Box::new(Waker::Fence),
            ];
            all.extend(junk.iter().map(|it| Box::new(Flooder::flat_out(*it)) as Box<_>));
            Mixed(all)
        });
    }
}

#[test]
fn block_is_decided_within_f_plus_one_rounds_whoever_gets_which_vote() {
    let seeds = if is_thorough() { 200 } else { 8 };
    let mut rounds = Vec::new();
    for (seed, parties) in (0..seeds).zip([4, 7].into_iter().cycle()) {
        let make = || if seed < 2 { only(HiddenLock) } else { only(VotePicker) };
        let mut net = with_insiders(Setup::new(seed).parties(parties).as_released(), parties, make);
        // Between bursts the proposers' reserves refill, so they keep their turns.
        for _ in 0..10 {
            net.run_under_load(ms(100));
            net.run_for(4 * SECOND);
        }
        let round = net.latest_round();
        assert!(round <= Round(net.network().faults() as u32), "round {round} in seed {seed}");
        rounds.push(round);
    }
    assert!(rounds.contains(&Round(1)), "no first round failed");
}

#[test]
fn idle_network_gains_few_blocks_and_skips_no_correct_proposer() {
    for waker in [Waker::OneVoter, Waker::Fence] {
        let mut net = with_insiders(setup(4), 4, || only(waker));
        order_frames(&mut net, 3);
        net.run_for(60 * SECOND);
        let before = net.headers().len();
        net.run_for(60 * SECOND);
        let new = &net.headers()[before..];
        let framed = new
            .iter()
            .filter(|it| it.round > Round(0) && it.skipped.iter().any(|it| it.party != P1));
        println!(
            "{waker:?}: {} blocks in a minute, {} with a correct proposer skipped",
            new.len(),
            framed.clone().count()
        );
        assert!(new.len() <= 6 && framed.count() == 0);
    }
}

#[test]
fn overload_a_slow_disk_and_distance_depose_and_blame_nobody() {
    let troubles: [fn(&mut Simulation); 6] = [
        |net| drop(net.run_crowd(CLIENTS, 3 * OVERLOAD, 5 * SECOND)),
        |net| net.slow_disk(P1, ms(100)),
        |net| net.slow_disk(P2, ms(100)),
        |net| [P1, P2, P3, P4].into_iter().for_each(|party| net.slow_disk(party, ms(100))),
        |net| net.move_away(P1, ms(75)),
        |net| net.move_away(P2, ms(75)),
    ];
    for (index, trouble) in troubles.into_iter().enumerate() {
        let mut net = setup(4).start();
        net.run_crowd(CLIENTS, LIGHT, SECOND);
        trouble(&mut net);
        net.run_crowd(CLIENTS, LIGHT, 6 * SECOND);
        net.run_crowd(CLIENTS, 3600, 3 * SECOND);
        assert_eq!((net.term_changes(), net.blamed().count()), (0, 0), "trouble {index}");
    }
}

#[test]
fn outage_gets_nobody_blamed() {
    let mut net = setup(4).start();
    net.run_under_load(SECOND);
    [P1, P4].into_iter().for_each(|party| net.crash(party));
    let waiting = net.submit_many_to(&[P2, P3], 8);
    net.run_for(5 * SECOND);
    net.restart(P1);
    net.expect_ordered_once(&waiting);
    net.run_for(SECOND);
    assert_eq!(net.blamed().count(), 0);
}

#[test]
fn client_that_floods_only_the_secondaries_deposes_nobody() {
    let mut net = setup(4).start();
    net.run_crowd(CLIENTS, 10 * LIGHT, SECOND);
    let mut flood = Vec::new();
    for _ in 0..200 {
        flood.extend(net.submit_many_to(&[P2, P3, P4], 16));
        net.run_for(ms(20));
    }
    net.expect_ordered_once(&flood);
    assert_eq!((net.term_changes(), net.blamed().count()), (0, 0));
}
