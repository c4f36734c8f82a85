//! Faults drawn from a seed.
//!
//! Each run uses only some kinds, as a fault that always comes with all others hides behind them.
//! Any number of parties may crash or be cut off at once. Only lost and damaged data stay within F.

use std::time::Duration;

use arma_wire::{NodeId, PartyId, Role, Time};

use crate::dice::Dice;
use crate::world::{Cut, Net, Sent, Target, Tripwire, Weather, World};

#[derive(Clone, Copy, Debug)]
enum Trouble {
    Weather,
    Partition,
    Isolation,
    Blockade,
    Freeze,
    Crash,
    PowerCut,
    Blackout,
    CrashAtDiskOperation,
    CrashAfterSigning,
    FullDisk,
    FailedSync,
    BrokenClientLinks,
    LostData,
}

#[derive(Debug)]
enum Remedy {
    Reconnect,
    /// Stops a blockade, and perhaps delivers what it held.
    Lift(usize),
    Thaw(Target),
    MakeRoom(Target),
    Rejoin(PartyId),
}

pub(super) struct Troubles {
    kinds: Vec<Trouble>,
    rate: f64,
    longest: Duration,
    unlucky: Vec<PartyId>,
    remedies: Vec<(Time, Remedy)>,
}

impl Troubles {
    pub(super) fn draw(dice: &mut Dice, unlucky: Vec<PartyId>, is_long: bool) -> Self {
        use Trouble::*;
        let mut kinds = vec![
            Weather,
            Partition,
            Isolation,
            Blockade,
            Freeze,
            Crash,
            PowerCut,
            Blackout,
            CrashAtDiskOperation,
            CrashAfterSigning,
            FullDisk,
            FailedSync,
            BrokenClientLinks,
        ];
        let share = dice.pick(&[0.15, 0.4, 0.8]);
        kinds.retain(|_| dice.chance(share));
        kinds.push(Weather);
        kinds.extend(unlucky.iter().flat_map(|_| [LostData; 2]));
        let (rate, longest_ms) = match is_long {
            true => (0.03, 4000),
            false => (dice.pick(&[0.2, 0.5, 0.9]), dice.pick(&[100, 500, 2000])),
        };
        let longest = Duration::from_millis(longest_ms);
        Self { kinds, rate, longest, unlucky, remedies: Vec::new() }
    }

    pub(super) fn step(&mut self, world: &mut World, dice: &mut Dice) {
        let now = world.now;
        for (_, remedy) in self.remedies.extract_if(.., |(due, _)| *due <= now) {
            apply(remedy, world, dice);
        }
        if dice.chance(0.2) {
            world.shuffle_twins();
        }
        if dice.chance(self.rate) {
            let lasts = dice.skewed(self.longest);
            let remedy = self.cause(dice.pick(&self.kinds), lasts, world, dice);
            self.remedies.extend(remedy.map(|remedy| (now + lasts, remedy)));
        }
    }

    fn cause(
        &self,
        trouble: Trouble,
        lasts: Duration,
        world: &mut World,
        dice: &mut Dice,
    ) -> Option<Remedy> {
        let parties = world.all_parties();
        let node = world.processes[dice.below(world.processes.len())].node;
        let shard = dice.pick(&world.network.shards().collect::<Vec<_>>());
        let primary = world.network.primary(shard, world.checks.ledger.newest().shard(shard).term);
        let party = dice.pick(&[node.party, primary]);
        let target = dice.pick(&[
            party.into(),
            party.into(),
            node.into(),
            party.batcher(shard).into(),
            party.consenter().into(),
        ]);
        world
            .trace
            .line(world.now, format_args!("FAULT {trouble:?} for {lasts:?}, near party {party}"));
        match trouble {
            Trouble::Weather => {
                world.links.weather = Weather {
                    loss: dice.pick(&[0.0, 0.02, 0.1, 0.3]),
                    duplication: dice.pick(&[0.0, 0.05, 0.3]),
                    lateness: dice.pick(&[0.0, 0.05, 0.5]),
                    delay: Duration::from_millis(dice.pick(&[5, 60, 800])),
                };
            }
            Trouble::Partition | Trouble::Isolation => {
                let is_inside = |other: &&PartyId| match trouble {
                    Trouble::Isolation => **other == party,
                    _ => dice.chance(0.5),
                };
                let (inside, outside): (Vec<PartyId>, Vec<_>) = parties.iter().partition(is_inside);
                let cut = dice.pick(&[Cut::Silent, Cut::Loud]);
                let (outward, inward) =
                    dice.pick(&[(true, true), (true, true), (true, false), (false, true)]);
                for (a, b) in inside.iter().flat_map(|a| outside.iter().map(move |b| (*a, *b))) {
                    world.links.cuts.extend(outward.then_some(((a, b), cut)));
                    world.links.cuts.extend(inward.then_some(((b, a), cut)));
                }
                return Some(Remedy::Reconnect);
            }
            Trouble::Blockade => {
                let kind = dice.pick(&[
                    "Share", "Share", "Batch", "Vote", "Proposal", "Header", "Submit", "Configs",
                ]);
                let spared: Vec<_> = parties.into_iter().filter(|_| dice.chance(0.2)).collect();
                let picks = move |sent: &Sent| {
                    sent.message.name() == kind && !spared.contains(&sent.to.party)
                };
                world.links.nets.push(Net {
                    picks: Some(Box::new(picks)),
                    takes: true,
                    caught: Vec::new(),
                });
                return Some(Remedy::Lift(world.links.nets.len() - 1));
            }
            Trouble::Freeze => {
                world.freeze(target);
                return Some(Remedy::Thaw(target));
            }
            Trouble::Crash => {
                world.crash(target);
                world.restart(target, lasts);
            }
            Trouble::PowerCut | Trouble::Blackout => {
                let target =
                    if matches!(trouble, Trouble::Blackout) { Target::Everyone } else { target };
                world.cut_power(target);
                world.restart(target, lasts / 4);
            }
            Trouble::CrashAtDiskOperation => {
                for id in world.strike(target, "tripwire on the disk") {
                    world.processes[id].tripwire = Some(Tripwire::DiskOperations(dice.below(12)));
                }
            }
            Trouble::CrashAfterSigning => {
                for id in
                    world.strike(dice.pick(&[target, Target::Everyone]), "tripwire on signing")
                {
                    let armed =
                        dice.chance(0.6) && world.processes[id].node.role == Role::Consenter;
                    world.processes[id].tripwire =
                        armed.then(|| Tripwire::Signatures(dice.below(4)));
                }
            }
            Trouble::FullDisk => {
                world.set_disk_full(target, true);
                return Some(Remedy::MakeRoom(target));
            }
            Trouble::FailedSync => world.fail_next_sync(target),
            Trouble::BrokenClientLinks => {
                world
                    .strike(party.into(), "clients cut off")
                    .into_iter()
                    .for_each(|id| world.hang_up_on(id));
            }
            Trouble::LostData => {
                return lose_data(NodeId { party: dice.pick(&self.unlucky), ..node }, world, dice);
            }
        }
        None
    }
}

fn lose_data(node: NodeId, world: &mut World, dice: &mut Dice) -> Option<Remedy> {
    // Whether a party is wiped or damaged is fixed, so that the checks on wiped ones stay strict.
    if node.party.0 % 2 == world.network.config().shards % 2 {
        world.wipe(node.party);
        world.restart(node.party.into(), Duration::ZERO);
        return Some(Remedy::Rejoin(node.party));
    }
    world.flip_bit(node);
    if dice.chance(0.5) {
        world.crash(node.into());
        world.restart(node.into(), Duration::ZERO);
    }
    None
}

fn apply(remedy: Remedy, world: &mut World, dice: &mut Dice) {
    world.trace.line(world.now, format_args!("REMEDY {remedy:?}"));
    match remedy {
        Remedy::Reconnect => world.links.cuts.clear(),
        Remedy::Lift(net) => {
            world.links.nets[net].picks = None;
            let held = std::mem::take(&mut world.links.nets[net].caught);
            if dice.chance(0.5) {
                held.into_iter().for_each(|sent| world.redeliver(sent));
            }
        }
        Remedy::Thaw(target) => world.thaw(target),
        Remedy::MakeRoom(target) => world.set_disk_full(target, false),
        Remedy::Rejoin(party) => world.rejoin(party),
    }
}
