//! A network drawn from a seed, with up to F faulty parties.

use std::time::Duration;

use arma_wire::units::Size;
use arma_wire::{PartyId, Sampling, Timeouts};

use crate::dice::Dice;
use crate::{Setup, byzantine};

pub(super) struct Shape {
    pub(super) setup: Setup,
    pub(super) fault_free: bool,
    /// Parties whose disks may be wiped or damaged.
    pub(super) unlucky: Vec<PartyId>,
}

impl Shape {
    pub(super) fn draw(seed: u64, dice: &mut Dice) -> Self {
        let parties = [4, 5, 7][(seed % 3) as usize];
        let mut shape = Self {
            setup: limits(Setup::new(seed).parties(parties), dice),
            fault_free: dice.chance(0.05),
            unlucky: Vec::new(),
        };
        let mut correct: Vec<_> = (1..=parties).map(PartyId).collect();
        for _ in 0..if shape.fault_free { 0 } else { (parties - 1) / 3 } {
            // The first parties are the first primaries, and so do the most harm.
            let at = if dice.chance(0.6) { 0 } else { dice.below(correct.len()) };
            let (party, setup) = (correct.remove(at), &mut shape.setup);
            match dice.below(10) {
                0..=4 => {
                    drop(setup.behaviours.insert(party, byzantine::random(dice, setup.shards)))
                }
                5 => drop(setup.twins.insert(party)),
                6 | 7 => shape.unlucky.push(party),
                _ => {}
            }
        }
        shape
    }
}

fn limits(mut setup: Setup, dice: &mut Dice) -> Setup {
    setup.shards = dice.pick(&[1, 1, 2, 2, 3]);
    setup.routers = dice.pick(&[1, 1, 2]);
    setup.assemblers = dice.pick(&[1, 1, 1, 2]);
    setup.signed = dice.chance(0.4);
    setup.segment_bytes = dice.pick(&[16 << 10, 32 << 10, 128 << 10]);

    if dice.chance(0.2) {
        setup.timeouts = Timeouts::default();
    }

    let protocol = &mut setup.protocol;
    protocol.window = dice.pick(&[10, 30, 100, 400]);
    protocol.batches_ahead = dice.pick(&[1, 2, 4, 16]);
    protocol.quorum_shares = dice.chance(0.1);
    let sampling = Sampling { invalid_fraction: 0.3, miss_rate: 0.2 };
    protocol.sampling = (setup.signed && dice.chance(0.2)).then_some(sampling);

    let settings = &mut setup.settings;
    settings.batch_size = Size(dice.pick(&[300, 1 << 10, 4 << 10]));
    settings.batch_delay = Duration::from_millis(dice.pick(&[1, 4, 10]));
    settings.outline_size = Size(dice.pick(&[0, 200, 64 << 10]));
    settings.decision_gap = Duration::from_millis(dice.pick(&[0, 2, 10]));
    settings.pool_size = Size::kib(dice.pick(&[4, 16, 64]));
    settings.client_window = Size::kib(dice.pick(&[4, 16]));
    settings.ledger_size = dice.chance(0.2).then(|| Size::kib(dice.pick(&[4, 16])));
    settings.share_logs = Some(dice.chance(0.6));
    setup
}
