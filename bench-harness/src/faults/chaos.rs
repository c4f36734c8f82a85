//! Random faults, in episodes. The seed fixes each episode's victims, kinds and lengths.
//!
//! An episode strikes up to F parties, or kills all of them. The next begins only when each
//! victim has caught up and all that was sent before has been ordered. So no more than F are
//! out at once, and a lost transaction is never excused by a later fault.

use std::time::Duration;

use arma_wire::PartyId;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::PATIENCE;
use crate::Error;
use crate::supervisor::Supervisor;

/// One episode in so many kills every party.
const KILL_ALL_ONE_IN: u32 = 8;

impl Supervisor<'_> {
    /// Goes on for `count` faults, or else until `duration` of the interval has passed.
    pub(crate) fn cause_chaos(
        &mut self,
        seed: u64,
        count: Option<u32>,
        duration: Duration,
    ) -> Result<(), Error> {
        let mut rng = StdRng::seed_from_u64(seed);
        while self.run_for(time_up_to(&mut rng, 500))? && self.problems.is_empty() {
            let left = match count {
                Some(count) => (count as usize).saturating_sub(self.injected.reports.len()),
                None if self.measured() < duration => usize::MAX,
                None => 0,
            };
            match left.min(self.client.network().faults()) {
                _ if left == 0 => break,
                most if most == 0 || rng.random_ratio(1, KILL_ALL_ONE_IN) => {
                    self.kill_all(&mut rng)?
                }
                most => self.strike_some(most, &mut rng)?,
            }
            if self.await_recoveries()? {
                self.await_ordering("after the victims were back")?;
            }
        }
        Ok(())
    }

    fn kill_all(&mut self, rng: &mut StdRng) -> Result<(), Error> {
        let victim = self.victim(None);
        let fault = self.announce("kill-all", &victim);
        self.kill(&victim)?;
        self.run_for(time_up_to(rng, 200))?;
        self.revive(victim, Some(fault))
    }

    fn strike_some(&mut self, most: usize, rng: &mut StdRng) -> Result<(), Error> {
        let mut parties: Vec<PartyId> = self.client.network().parties().collect();
        parties.shuffle(rng);
        parties.truncate(rng.random_range(1..=most));
        self.shelter_reader(&parties)?;
        let mut out = Vec::new();
        for party in parties {
            self.run_for(time_up_to(rng, 200))?;
            let mut victim = self.victim(Some(party));
            if rng.random() {
                victim.processes = victim.processes.choose(rng).copied().into_iter().collect();
            }
            let kind = ["kill", "kill", "freeze", "freeze", "restart"][rng.random_range(0..5)];
            let fault = self.announce(kind, &victim);
            match kind {
                "freeze" => self.freeze(&victim)?,
                _ => self.kill(&victim)?,
            }
            match kind {
                "restart" => self.revive(victim, Some(fault))?,
                _ => out.push((victim, fault)),
            }
        }
        // Mostly the others must go on without the victims, whose return would cut the pause short.
        self.run_for(Duration::from_millis(20) + time_up_to(rng, 300))?;
        if rng.random_ratio(3, 4) && !out.is_empty() {
            self.await_ordering("while no more than F parties were out")?;
            self.run_for(time_up_to(rng, 1000))?;
        }
        out.into_iter().try_for_each(|(victim, fault)| self.revive(victim, Some(fault)))
    }

    /// Waits until all that has been sent so far is read.
    fn await_ordering(&mut self, when: &str) -> Result<(), Error> {
        let sent = self.load.sent();
        if !self.wait_until(PATIENCE, |supervisor| supervisor.load.has_read(&sent))? {
            self.problems.push(format!("transactions stayed unordered for {PATIENCE:?} {when}"));
        }
        Ok(())
    }
}

fn time_up_to(rng: &mut StdRng, most_ms: u64) -> Duration {
    Duration::from_millis(rng.random_range(0..=most_ms))
}
