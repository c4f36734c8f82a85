//! Kills, freezes and restarts the cluster's processes under load, and times what follows.

mod chaos;
mod script;

use std::time::{Duration, Instant};

use arma_wire::PartyId;

pub use self::script::ScriptedFault;
pub(crate) use self::script::check_script;
use crate::cluster::process::Process;
use crate::supervisor::Supervisor;
use crate::{Error, FaultReport, Progress};

/// How long a recovery may take before the run fails.
const PATIENCE: Duration = Duration::from_secs(120);
const STATUS_GAP: Duration = Duration::from_millis(50);
const STATUS_TIMEOUT: Duration = Duration::from_millis(250);

/// A party, one of its processes, or all parties.
#[derive(Clone, Debug)]
struct Victim {
    party: Option<PartyId>,
    processes: Vec<usize>,
}

/// A victim that was started or resumed, and is not yet back in step.
struct Recovery {
    victim: Victim,
    /// The report that gets its times, if any.
    fault: Option<usize>,
    since: Instant,
    is_starting: bool,
}

#[derive(Default)]
pub(crate) struct Injected {
    reports: Vec<FaultReport>,
    recoveries: Vec<Recovery>,
    asked_at: Option<Instant>,
    /// So many parties were dead at once that all who had accepted a transaction may be.
    has_lost_pools: bool,
}

impl Injected {
    pub(crate) fn is_recovering(&self) -> bool {
        !self.recoveries.is_empty()
    }
}

impl Supervisor<'_> {
    fn processes(&self) -> &[Process] {
        self.cluster.as_ref().map_or(&[], |cluster| &cluster.processes)
    }

    fn for_each_process(
        &mut self,
        victim: &Victim,
        mut act: impl FnMut(&mut Process) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let all = self.cluster.iter_mut().flat_map(|cluster| &mut cluster.processes).enumerate();
        all.filter(|(at, _)| victim.processes.contains(at))
            .try_for_each(|(_, process)| act(process))
    }

    fn victim(&self, party: Option<PartyId>) -> Victim {
        Victim {
            party,
            processes: self
                .cluster
                .iter()
                .flat_map(|cluster| cluster.processes_of(party))
                .collect(),
        }
    }

    /// The parties that have a process for which `holds`.
    fn parties_with(&self, holds: impl Fn(&Process) -> bool) -> Vec<PartyId> {
        let mut parties =
            Vec::from_iter(self.processes().iter().filter(|p| holds(p)).map(|p| p.party));
        parties.dedup();
        parties
    }

    /// Moves the measuring reader off the victims, so that a pause is the cluster's own.
    fn shelter_reader(&mut self, victims: &[PartyId]) -> Result<(), Error> {
        let is_fit = |party: &PartyId| {
            let is_recovering =
                self.injected.recoveries.iter().any(|r| r.victim.party == Some(*party));
            !victims.contains(party) && !is_recovering
        };
        let fit = Vec::from_iter(
            self.cluster.iter().flat_map(|cluster| cluster.whole_parties()).filter(is_fit),
        );
        if let Some(&shelter) = fit.last().filter(|_| !fit.contains(&self.load.source())) {
            self.load.read_from(shelter);
            self.wait_until(PATIENCE, |supervisor| supervisor.load.source() == shelter)?;
        }
        Ok(())
    }

    /// Opens the report of a fault that is about to strike, and gives its number.
    fn announce(&mut self, kind: &'static str, victim: &Victim) -> usize {
        let node = match victim.processes[..] {
            [only] => self.processes()[only].role.map(|role| role.to_string()),
            _ => None,
        };
        let (party, at_s) = (victim.party, self.measured().as_secs_f64());
        let report = FaultReport {
            kind,
            party,
            node,
            at_s,
            pause_ms: 0.0,
            ready_ms: None,
            caught_up_ms: None,
        };
        (self.console.on_progress)(Progress::Fault(&report));
        self.injected.reports.push(report);
        self.load.meter().note_fault();
        self.injected.reports.len() - 1
    }

    fn freeze(&mut self, victim: &Victim) -> Result<(), Error> {
        self.injected
            .recoveries
            .retain(|recovery| victim.party.is_some() && recovery.victim.party != victim.party);
        self.for_each_process(victim, |process| {
            process.freeze();
            Ok(())
        })
    }

    fn kill(&mut self, victim: &Victim) -> Result<(), Error> {
        // Killing takes a moment for each, so they are first stopped together.
        self.freeze(victim)?;
        self.for_each_process(victim, |process| {
            process.kill();
            Ok(())
        })?;
        let dead = self.parties_with(|process| !process.is_alive()).len();
        self.injected.has_lost_pools |=
            dead >= self.client.network().size() - self.client.network().faults();
        Ok(())
    }

    fn revive(&mut self, victim: Victim, fault: Option<usize>) -> Result<(), Error> {
        let is_starting = victim.processes.iter().any(|at| !self.processes()[*at].is_alive());
        let since = Instant::now();
        self.for_each_process(&victim, Process::revive)?;
        self.injected.recoveries.push(Recovery { victim, fault, since, is_starting });
        if std::mem::take(&mut self.injected.has_lost_pools) {
            self.load.resubmit_unread();
        }
        Ok(())
    }

    /// Notes which recovering victims have become ready, and which have caught up.
    pub(crate) fn watch_recoveries(&mut self) -> Result<(), Error> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let Injected { reports, recoveries, asked_at, .. } = &mut self.injected;
        let elapsed_ms = |recovery: &Recovery| Some(recovery.since.elapsed().as_secs_f64() * 1e3);
        for recovery in recoveries.iter_mut().filter(|recovery| recovery.is_starting) {
            recovery.is_starting =
                !recovery.victim.processes.iter().all(|at| cluster.processes[*at].is_ready());
            if let Some(fault) = recovery.fault.filter(|_| !recovery.is_starting) {
                reports[fault].ready_ms = elapsed_ms(recovery);
            }
        }
        if recoveries.iter().all(|recovery| recovery.is_starting)
            || asked_at.is_some_and(|at| at.elapsed() < STATUS_GAP)
        {
            return Ok(());
        }
        let newest = self.load.head().unwrap_or_default();
        let status = self.client.status(STATUS_TIMEOUT)?;
        *asked_at = Some(Instant::now());
        let is_back = |recovery: &mut Recovery| {
            let mut own = status
                .parties
                .iter()
                .filter(|party| recovery.victim.party.is_none_or(|id| id == party.id));
            !recovery.is_starting
                && own
                    .all(|party| party.answer.as_ref().is_ok_and(|s| s.voting && s.block >= newest))
        };
        for recovery in recoveries.extract_if(.., is_back) {
            if let Some(fault) = recovery.fault {
                reports[fault].caught_up_ms = elapsed_ms(&recovery);
            }
        }
        Ok(())
    }

    /// Says whether all victims came back. If not, the run has failed.
    fn await_recoveries(&mut self) -> Result<bool, Error> {
        let are_back =
            self.wait_until(PATIENCE, |supervisor| !supervisor.injected.is_recovering())?;
        for recovery in std::mem::take(&mut self.injected.recoveries) {
            let who =
                recovery.victim.party.map_or("some party".into(), |party| format!("party {party}"));
            self.problems.push(format!("{who} did not catch up within {PATIENCE:?}"));
        }
        Ok(are_back)
    }

    /// After the load: resumes the frozen, and starts the dead if too many are for ordering to end.
    pub(crate) fn end_faults(&mut self) -> Result<(), Error> {
        let dead = self.parties_with(|process| !process.is_alive());
        let mut parties = self.parties_with(Process::is_frozen);
        parties.extend(dead.iter().filter(|_| dead.len() > self.client.network().faults()));
        parties.into_iter().try_for_each(|party| self.revive(self.victim(Some(party)), None))?;
        self.await_recoveries().map(drop)
    }

    pub(crate) fn fault_reports(&self) -> Vec<FaultReport> {
        let meter = self.load.meter();
        let with_pause = |(at, report): (usize, &FaultReport)| FaultReport {
            pause_ms: meter.pause_of(at).as_secs_f64() * 1e3,
            ..report.clone()
        };
        self.injected.reports.iter().enumerate().map(with_pause).collect()
    }
}
