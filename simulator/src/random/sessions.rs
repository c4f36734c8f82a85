//! What the holders of sessions do in a random run, and what happens to the clocks.

use arma_wire::PartyId;

use crate::client::{Holder, Trick};
use crate::dice::Dice;
use crate::world::World;

const NAMES: [&str; 3] = ["a", "b", "c"];
const HOUR_NS: i64 = 3_600_000_000_000;

#[derive(Default)]
pub(super) struct Sessions {
    /// The newest last. Those that are fenced go on trying.
    holders: Vec<Holder>,
}

impl Sessions {
    pub(super) fn step(&mut self, world: &mut World, dice: &mut Dice) {
        if !world.network.takes_sessions() {
            return;
        }
        if self.holders.is_empty() || dice.chance(0.25) {
            let name = dice.pick(&NAMES);
            // Two race for it now and then.
            for _ in 0..dice.pick(&[1, 1, 2]) {
                self.holders.push(world.open_session(name));
            }
        }
        for holder in self.holders.iter().rev().take(6).copied() {
            match dice.below(40) {
                0 => world.append(holder, 0),
                1..=3 => world.play(
                    holder,
                    dice.pick(&[Trick::SkipsANumber, Trick::SignsRivals, Trick::Replays]),
                ),
                4..=20 => (0..dice.within(1..=3))
                    .for_each(|_| world.append(holder, dice.within(1..=6) as u32)),
                _ => {}
            }
        }
    }
}

/// Now and then sets the first party's clock wrong or right, or all clocks back.
pub(super) fn disturb_clocks(world: &mut World, dice: &mut Dice) {
    match dice.below(120) {
        0..=3 => world.set_clock(PartyId(1), dice.pick(&[-HOUR_NS, 0, 700_000_000, HOUR_NS])),
        4 => Vec::from_iter(world.network.members())
            .into_iter()
            .for_each(|it| world.set_clock(it, -HOUR_NS)),
        _ => {}
    }
}
