//! Which setting to run next.
//!
//! The search runs the usual setting and the given one, and climbs from the better, one knob at a
//! time. Runs are noisy, so a step is taken only if it wins twice. The last part of the budget goes
//! to the leaders in turn, which gives their ranking its ranges.

use serde::Serialize;

use super::candidate::{Candidate, Knob, Space};
use crate::{Error, Spread};

/// The part of the budget for climbing.
const CLIMBING: f64 = 0.7;
/// A step must gain this part.
const GAIN: f64 = 0.02;
const FINALISTS: usize = 3;
/// More runs of one setting would tell little.
const MOST_RUNS: usize = 7;

#[derive(Clone, Debug, Serialize)]
pub struct Run {
    pub(crate) tps: f64,
    pub(crate) p99_ms: f64,
    /// What held it back, or why it gave no figures.
    pub remark: String,
}

pub(super) trait Runner {
    /// The part of the budget that is gone.
    fn spent(&self) -> f64;

    /// `None` if there is no time for it.
    fn run(&mut self, candidate: &Candidate) -> Result<Option<Run>, Error>;
}

/// A setting with all its runs.
#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    pub candidate: Candidate,
    #[serde(rename = "start")]
    pub is_start: bool,
    pub tps: Spread,
    pub p99_ms: Spread,
    /// Every run gave figures, and their median p99 is within any limit.
    pub qualifies: bool,
    pub runs: Vec<Run>,
}

impl Trial {
    /// Of those that miss the limit, the nearest to it ranks first.
    fn score(&self) -> f64 {
        match self.qualifies {
            true => self.tps.median,
            false if self.tps.min > 0.0 => -self.p99_ms.median,
            false => -1e18,
        }
    }
}

pub(super) struct Search<'a, R> {
    runner: &'a mut R,
    start: Candidate,
    p99_limit_ms: Option<f64>,
    trials: Vec<Trial>,
}

impl<'a, R: Runner> Search<'a, R> {
    /// Gives every setting that it tried, the best first.
    pub(super) fn rank(
        runner: &'a mut R,
        space: &Space,
        start: Candidate,
        p99_limit_ms: Option<f64>,
    ) -> Result<Vec<Trial>, Error> {
        let mut search = Self { runner, start, p99_limit_ms, trials: Vec::new() };
        let usual = space.usual(&search.start);
        if let Some(base) = search.open(&usual)? {
            search.climb(space, base)?;
        }
        search.play_off(&usual)?;
        let mut trials = search.trials;
        // One lucky run does not win.
        let is_proven = |trial: &Trial| trial.qualifies && trial.runs.len() > 1;
        if let Some(winner) = trials.iter().take(FINALISTS).position(is_proven) {
            trials[..=winner].rotate_right(1);
        }
        Ok(trials)
    }

    /// Gives the setting to climb from.
    fn open(&mut self, usual: &Candidate) -> Result<Option<Candidate>, Error> {
        self.score_after(1, usual)?;
        self.score_after(1, &self.start.clone())?;
        // The whole climb depends on this choice, so one disturbed run must not make it.
        if self.fastest().is_some_and(|trial| trial.candidate != *usual) {
            self.score_after(2, usual)?;
        }
        Ok(self.fastest().filter(|trial| trial.tps.max > 0.0).map(|trial| {
            // By Little's law, for a mean latency of well under the limit.
            let in_flight = |ms: f64| (trial.tps.max * ms / 1e3 / 3.0).clamp(1.0, 1e9) as u64;
            let limit_ms = self.p99_limit_ms.filter(|_| !trial.qualifies);
            Candidate { in_flight: limit_ms.map(in_flight), ..trial.candidate.clone() }
        }))
    }

    fn fastest(&self) -> Option<&Trial> {
        self.trials.iter().max_by(|a, b| a.tps.max.total_cmp(&b.tps.max))
    }

    fn climb(&mut self, space: &Space, mut best: Candidate) -> Result<(), Error> {
        let mut has_moved = true;
        while std::mem::take(&mut has_moved) {
            for knob in Knob::ALL {
                while let Some(better) = self.first_better(&best, space.neighbours(&best, knob))? {
                    (best, has_moved) = (better, true);
                }
            }
        }
        Ok(())
    }

    fn first_better(
        &mut self,
        best: &Candidate,
        others: Vec<Candidate>,
    ) -> Result<Option<Candidate>, Error> {
        for other in others {
            if self.runner.spent() < CLIMBING
                && self.beats(1, &other, best)?
                && self.beats(2, &other, best)?
            {
                return Ok(Some(other));
            }
        }
        Ok(None)
    }

    fn beats(&mut self, runs: usize, other: &Candidate, best: &Candidate) -> Result<bool, Error> {
        let scores = self.score_after(runs, best)?.zip(self.score_after(runs, other)?);
        Ok(scores.is_some_and(|(best, other)| other > best + GAIN * best.abs()))
    }

    /// The usual setting stays in, lest one unlucky run put it out.
    fn play_off(&mut self, usual: &Candidate) -> Result<(), Error> {
        loop {
            let is_in = |(place, trial): &(usize, &Trial)| {
                let is_near = trial.candidate == *usual && trial.qualifies && trial.runs.len() < 3;
                (*place < FINALISTS || is_near) && trial.tps.min > 0.0
            };
            let finalists = self.trials.iter().enumerate().filter(is_in).map(|(_, trial)| trial);
            let next = finalists.min_by_key(|trial| trial.runs.len());
            let Some(next) = next.filter(|trial| trial.runs.len() < MOST_RUNS) else {
                return Ok(());
            };
            if self.score_after(next.runs.len() + 1, &next.candidate.clone())?.is_none() {
                return Ok(());
            }
        }
    }

    /// Runs it until it has so many runs, and keeps the trials ranked. `None` if time runs out.
    fn score_after(&mut self, count: usize, candidate: &Candidate) -> Result<Option<f64>, Error> {
        loop {
            let known = self.trials.iter().position(|trial| trial.candidate == *candidate);
            if let Some(trial) =
                known.map(|at| &self.trials[at]).filter(|it| it.runs.len() >= count)
            {
                return Ok(Some(trial.score()));
            }
            let Some(run) = self.runner.run(candidate)? else { return Ok(None) };
            let mut runs = known.map_or_else(Vec::new, |at| self.trials.remove(at).runs);
            runs.push(run);
            let spread = |figure: fn(&Run) -> f64| {
                Spread::of(runs.iter().map(figure)).expect("there is a run")
            };
            let (tps, p99_ms) = (spread(|run| run.tps), spread(|run| run.p99_ms));
            let qualifies = tps.min > 0.0 && self.p99_limit_ms.is_none_or(|ms| p99_ms.median <= ms);
            let (is_start, candidate) = (*candidate == self.start, candidate.clone());
            self.trials.push(Trial { candidate, is_start, tps, p99_ms, qualifies, runs });
            self.trials.sort_by(|a, b| b.score().total_cmp(&a.score()));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use arma_roles::Settings;
    use arma_wire::units::Size;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::super::candidate::Map;
    use super::*;

    const RUNS: usize = 30;
    const PEAK_TPS: f64 = 1e6;

    /// A host whose best setting is three steps from the usual one.
    struct Hill {
        runs: usize,
        noise: StdRng,
    }

    fn true_tps(candidate: &Candidate) -> f64 {
        let off = |value: f64, best: f64| (value / best).log2().abs();
        let steps = off(candidate.shards.into(), 8.0)
            + off(candidate.engine.decision_gap.as_secs_f64(), 0.02)
            + off(candidate.engine.batch_size.0 as f64, 2e6) / 4.0
            + f64::from(u8::from(candidate.map.name != "paired"));
        let top = PEAK_TPS * 0.8f64.powf(steps);
        candidate.in_flight.map_or(top, |count| top.min(count as f64 / 0.01))
    }

    impl Runner for Hill {
        fn spent(&self) -> f64 {
            self.runs as f64 / RUNS as f64
        }

        fn run(&mut self, candidate: &Candidate) -> Result<Option<Run>, Error> {
            self.runs += 1;
            let tps = true_tps(candidate) * self.noise.random_range(0.93..1.07);
            let p99_ms = candidate.in_flight.map_or(300.0, |count| 2e3 * count as f64 / tps);
            Ok((self.runs <= RUNS).then(|| Run { tps, p99_ms, remark: String::new() }))
        }
    }

    fn search(seed: u64, p99_limit_ms: Option<f64>) -> Vec<Trial> {
        let maps = Vec::from(["automatic", "paired"].map(|name| Map { name, cores: Vec::new() }));
        let engine = Settings { batch_size: Size::kib(4), ..Settings::default() };
        let start =
            Candidate { shards: 1, routers: 1, map: maps[0].clone(), engine, in_flight: None };
        let space = Space {
            maps,
            cpus_each: Some(16),
            signed: false,
            largest_batch: Size::mib(4),
            longest_pause: Duration::from_millis(100),
        };
        let mut hill = Hill { runs: 0, noise: StdRng::seed_from_u64(seed) };
        Search::rank(&mut hill, &space, start, p99_limit_ms).unwrap()
    }

    #[test]
    fn from_a_poor_start_it_finds_the_peak_through_the_noise() {
        for seed in 0..50 {
            let trials = search(seed, None);
            assert!(true_tps(&trials[0].candidate) > 0.9 * PEAK_TPS, "{}", trials[0].candidate);
            assert!(trials[0].runs.len() > 1 && trials.last().unwrap().is_start);
        }
    }

    #[test]
    fn a_limit_on_latency_is_kept_by_lightening_the_load() {
        let trials = search(1, Some(50.0));
        assert!(trials[0].qualifies && trials[0].p99_ms.median <= 50.0);
        assert!(trials[0].tps.median > 0.6 * PEAK_TPS);
        assert!(search(1, Some(1.0)).iter().all(|trial| !trial.qualifies));
    }
}
