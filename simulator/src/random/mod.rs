//! A run that draws everything from its seed: the network's shape, the load, the faults and the
//! changes of config.

mod operator;
mod sessions;
mod shape;
mod trouble;

use std::time::Duration;

use arma_wire::{BlockNumber, PartyId, ShardId, Time};
use bytes::Bytes;

use operator::Operator;
use shape::Shape;
use trouble::Troubles;

use crate::check::{Verdict, ensure};
use crate::dice::Dice;
use crate::scheme::{client_key, guest_key};
use crate::world::World;

/// One run in this many is long enough to outgrow the nodes' caches and to prune their journals.
const LONG_EVERY: u64 = 200;
const LONG_STEPS: usize = 1000;
/// One run in this many keeps its genesis config. The others change it at least once.
const UNCHANGED_EVERY: u64 = 7;

/// What a run that passed amounted to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    pub events: u64,
    pub blocks: u64,
    pub transactions: u64,
    pub term_changes: usize,
    pub config_changes: u64,
    pub trace_hash: u64,
}

/// Runs 4, 5 or 7 parties under load, faults and changes of config, then lets them settle. The
/// error says which check failed.
pub fn run_seed(seed: u64, traced: bool) -> Result<Summary, String> {
    let mut dice = Dice::new(seed).fork();
    let Shape { mut setup, fault_free, unlucky } = Shape::draw(seed, &mut dice);
    setup.traced = traced;
    let description = format!("{setup:?}, fault free: {fault_free}, bad disks: {unlucky:?}");
    let mut world = World::new(setup);
    world.trace.line(Time::START, format_args!("{description}"));
    let is_long = seed % LONG_EVERY == LONG_EVERY / 2;
    let operator = (!seed.is_multiple_of(UNCHANGED_EVERY))
        .then(|| Operator::draw(&world, &mut dice, &unlucky, is_long));
    let troubles = (!fault_free).then(|| Troubles::draw(&mut dice, unlucky, is_long));
    run(&mut world, &mut dice, troubles, operator, is_long)
        .map_err(|reason| format!("at {:.3?}, {reason}", world.now.since(Time::START)))?;
    let ledger = &world.checks.ledger;
    Ok(Summary {
        events: world.events,
        blocks: ledger.newest().number.0,
        transactions: ledger.newest().total_transactions,
        term_changes: ledger.term_changes(),
        config_changes: world.network.config_number().0,
        trace_hash: world.trace.hash(),
    })
}

fn run(
    world: &mut World,
    dice: &mut Dice,
    mut troubles: Option<Troubles>,
    mut operator: Option<Operator>,
    is_long: bool,
) -> Verdict {
    // Some runs meet their first fault while the nodes are still creating their logs.
    if troubles.is_none() || dice.chance(0.8) {
        world.await_start()?;
    }
    let assemblers = world.honest_assemblers();
    for _ in 0..dice.within(1..=2) {
        world.read(dice.pick(&assemblers), BlockNumber(1), true);
    }
    let mut sessions = sessions::Sessions::default();
    let pause = Duration::from_millis(if is_long { 60 } else { dice.pick(&[20, 80, 200]) });
    for _ in 0..if is_long { LONG_STEPS } else { dice.within(15..=40) } {
        let (frames, most) = if is_long { (1, 2) } else { (dice.pick(&[0, 1, 1, 1, 2, 6]), 12) };
        for _ in 0..frames {
            submit(world, dice, most);
        }
        sessions.step(world, dice);
        operator.iter_mut().for_each(|operator| operator.step(world, dice));
        // Faults strike while those transactions are on their way through.
        world.run_for(dice.up_to(Duration::from_millis(8)))?;
        if let Some(troubles) = &mut troubles {
            troubles.step(world, dice);
            sessions::disturb_clocks(world, dice);
        }
        world.run_for(dice.skewed(pause))?;
    }
    operator.iter_mut().try_for_each(|operator| operator.finish(world, dice))?;
    world.settle()?;
    let term_changes = world.checks.ledger.term_changes();
    // A node is out of reach while it moves, so a primary may be deposed for it.
    let is_faulty =
        troubles.is_some() || operator.is_some_and(|operator| operator.has_moved_a_party);
    ensure!(is_faulty || term_changes == 0, "a term changed though nothing was faulty");
    Ok(())
}

/// One frame: mostly to all parties, and now and then with a transaction that was ordered before.
fn submit(world: &mut World, dice: &mut Dice, most: usize) {
    let (network, key, guest) = (world.network.clone(), client_key(), guest_key());
    // A change may come to refuse the guest's, and the long ones.
    let fresh = |dice: &mut Dice| {
        let payload = [dice.secret(); 6].concat();
        let length = if dice.chance(0.03) { 180 } else { dice.within(12..=96) };
        let key = if dice.chance(0.05) { &guest } else { &key };
        Bytes::from(network.make_transaction(&payload[..length], key))
    };
    let mut transactions: Vec<_> = (0..dice.within(1..=most)).map(|_| fresh(dice)).collect();
    let ordered = world.checks.ledger.transactions_of(ShardId(0));
    // What sampling let through may be invalid.
    if !ordered.is_empty() && world.checks.ledger.invalid() == 0 && dice.chance(0.1) {
        transactions.push(dice.pick(ordered));
    }
    let mut parties: Vec<PartyId> = network.parties().collect();
    if dice.chance(0.15) {
        parties.retain(|party| world.checks.is_honest(*party));
        for _ in 0..dice.below(parties.len()) {
            parties.remove(dice.below(parties.len()));
        }
    }
    world.submit(transactions, &parties);
}
