//! Changes of config drawn from a seed.
//!
//! They keep the faulty parties within F of every config. And they leave one honest party where it
//! is, for a party that lags can catch up only if it finds some party at an address that it knows.

use std::time::Duration;

use arma_wire::units::Size;
use arma_wire::{Limits, PartyId, Reconfiguration, Timeouts};

use crate::check::{Verdict, ensure};
use crate::dice::Dice;
use crate::edit::{Edit, edited};
use crate::world::World;

const MOST_MEMBERS: usize = 8;

pub(super) struct Operator {
    rate: f64,
    /// Parties that count toward F, or may come to.
    faulty: Vec<PartyId>,
    anchor: PartyId,
    /// All that a quorum has signed, oldest first.
    sent: Vec<Reconfiguration>,
    unlaunched: Vec<PartyId>,
    newest_seen: PartyId,
    pub(super) has_moved_a_party: bool,
}

impl Operator {
    pub(super) fn draw(world: &World, dice: &mut Dice, unlucky: &[PartyId], is_long: bool) -> Self {
        let is_faulty =
            |party: &PartyId| !world.checks.is_honest(*party) || unlucky.contains(party);
        let (faulty, correct): (Vec<_>, Vec<_>) = world.network.parties().partition(is_faulty);
        Self {
            rate: if is_long { 0.01 } else { dice.pick(&[0.1, 0.2, 0.4]) },
            faulty,
            anchor: dice.pick(&correct),
            sent: Vec::new(),
            unlaunched: Vec::new(),
            has_moved_a_party: false,
            newest_seen: world.network.next_party_id().minus(1),
        }
    }

    pub(super) fn step(&mut self, world: &mut World, dice: &mut Dice) {
        self.launch_some(world, dice, 0.3);
        if !(dice.chance(self.rate) || (self.sent.is_empty() && dice.chance(0.3))) {
            return;
        }
        if !self.sent.is_empty() && dice.chance(0.2) {
            return send(&dice.pick(&self.sent), world, dice);
        }
        // Now and then two conflict.
        for _ in 0..dice.pick(&[1, 1, 1, 2]) {
            self.propose(world, dice);
        }
    }

    /// Sees the last change through once the faults are over, and starts most of the new parties.
    pub(super) fn finish(&mut self, world: &mut World, dice: &mut Dice) -> Verdict {
        if self.sent.is_empty() {
            self.propose(world, dice);
        }
        world.recover()?;
        let end = world.now + world.inclusion_bound() + Duration::from_secs(10);
        while let Some(open) =
            self.sent.last().filter(|it| it.base == world.network.config_number())
        {
            ensure!(world.now < end, "no change replaces config {}", open.base);
            send(open, world, dice);
            world.run_for(Duration::from_millis(100))?;
            world.mend_halted();
        }
        self.launch_some(world, dice, 0.8);
        Ok(())
    }

    fn launch_some(&mut self, world: &mut World, dice: &mut Dice, chance: f64) {
        while self.newest_seen.next() < world.network.next_party_id() {
            self.newest_seen = self.newest_seen.next();
            self.unlaunched.push(self.newest_seen);
        }
        self.unlaunched
            .extract_if(.., |_| dice.chance(chance))
            .for_each(|party| world.launch(party));
    }

    fn propose(&mut self, world: &mut World, dice: &mut Dice) {
        let (network, mut edits) = (world.network.clone(), Vec::new());
        for _ in 0..dice.pick(&[1, 1, 2, 3]) {
            edits.push(self.edit(world, dice));
            if !self.is_wise(world, &edits) {
                edits.pop();
            }
        }
        self.has_moved_a_party |= edits.iter().any(|edit| matches!(edit, Edit::Move(_)));
        let mut signers: Vec<_> = network.parties().collect();
        let is_short = dice.chance(0.05);
        while signers.len() > network.quorum() - usize::from(is_short) {
            signers.remove(dice.below(signers.len()));
        }
        world.trace.line(world.now, format_args!("CHANGE {edits:?}, signed by {signers:?}"));
        let mut reconfiguration = Reconfiguration::new(&network, edited(&network, &edits));
        world.approve(&mut reconfiguration, &signers);
        send(&reconfiguration, world, dice);
        self.sent.extend((!is_short).then_some(reconfiguration));
    }

    fn edit(&self, world: &World, dice: &mut Dice) -> Edit {
        let party = dice.pick(&world.network.members().collect::<Vec<_>>());
        match dice.below(14) {
            0..=3 => Edit::AddParty,
            4..=6 => Edit::RemoveParty(party),
            7 => Edit::RotateKeys(party),
            8 => Edit::Move(party),
            9 => Edit::Routers(party, dice.pick(&[1, 2])),
            10 => Edit::Assemblers(party, dice.pick(&[1, 2])),
            11 => Edit::RevokeGuest,
            12 => Edit::Limits(Limits {
                transaction_size: Size(dice.pick(&[170, 256])),
                batch_size: Size(dice.pick(&[600, 1 << 10, 8 << 10])),
            }),
            _ => {
                let timeouts = world.network.config().timeouts.clone();
                let [forward, propose] =
                    dice.pick(&[[100, 50], [300, 120]]).map(Duration::from_millis);
                Edit::Timeouts(Timeouts { forward, propose, ..timeouts })
            }
        }
    }

    fn is_wise(&self, world: &World, edits: &[Edit]) -> bool {
        let config = edited(&world.network, edits);
        let members = config.parties.iter().map(|party| party.id);
        let voters: Vec<_> = members.filter(|party| world.network.is_voter(*party)).collect();
        let faulty = voters.iter().filter(|party| self.faulty.contains(party)).count();
        let uproots =
            |edit: &Edit| matches!(edit, Edit::RemoveParty(p) | Edit::Move(p) if *p == self.anchor);
        3 * faulty < voters.len()
            && config.parties.len() <= MOST_MEMBERS
            && !edits.iter().any(uproots)
    }
}

fn send(reconfiguration: &Reconfiguration, world: &mut World, dice: &mut Dice) {
    let share = dice.pick(&[0.3, 1.0]);
    for party in world.network.clone().members().filter(|_| dice.chance(share)) {
        world.petition(party, reconfiguration);
    }
}
