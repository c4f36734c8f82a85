//! Starts a process's cores, and waits for them to stop.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, channel};
use std::time::Instant;

use arma_party::LinkLimits;
use arma_party::folder::PartyFolder;
use arma_party::ledger::{check_journal, record_clean_stop};
use arma_tuning::{CoreMap, Cpu, Topology};
use arma_wire::{Network, Role};

use super::archiving::{ARCHIVING_ROLE, Archiving};
use super::clock::Clock;
use super::counters::Tally;
use super::disks::{self, Disks};
use super::executor::{self, CorePlan};
use super::life::NodePlan;
use super::mailbox::Mailbox;
use super::shared::{Event, Process};
use super::{RunError, sockets};
use crate::monitor::{Monitor, quietest_cpus};

/// Runs `roles` until `stop` is set or one of them fails. Logs `ready` once all of them run.
///
/// Every node but one that failed first finishes its writes and closes its logs. The executors'
/// sockets stay open until the process ends, so call it once.
pub fn run(folder: PartyFolder, roles: &[Role], stop: Arc<AtomicBool>) -> Result<(), RunError> {
    let topology = Topology::of_this_host()?;
    let map = folder.core_map(roles, &topology)?;
    let cpus: Vec<Cpu> = map.cpus().iter().copied().collect();
    arma_tuning::probe(cpus.len())?;
    let files = sockets::raise_open_files();
    let limits = sockets::fit_to_open_files(folder.links(), roles, files);

    let signers = roles.iter().map(|role| folder.signer(*role)).collect::<Result<Vec<_>, _>>()?;
    roles.iter().try_for_each(|role| folder.claim_disk(*role))?;
    let _locks = roles.iter().map(|role| folder.lock(*role)).collect::<Result<Vec<_>, _>>()?;

    let plan = |(index, cpu): (usize, &Cpu)| {
        CorePlan::new(*cpu, index, folder.spin_on(*cpu, &map, &topology))
    };
    let mut plans = cpus.iter().enumerate().map(plan).collect::<Result<Vec<_>, _>>()?;
    let mut mailboxes = BTreeMap::new();
    for signer in signers {
        let (node, role) = (signer.node(), signer.node().role);
        let sockets = sockets::listen(node, folder.network(), &limits)?;
        let plan = plans.iter_mut().find(|plan| map.cpu_of(role) == Some(plan.cpu));
        let plan = plan.expect("a core map places every role");
        mailboxes.insert(node, Mailbox::new(&plan.doorbell));
        plan.nodes.push(NodePlan { signer, sockets, past: folder.past(role)? });
    }
    let has_consenter = roles.contains(&Role::Consenter);
    if has_consenter {
        check_journal(&folder)?;
    }
    // Only now, so that a first start which could not listen settles nothing.
    let disks = Disks::open(&folder, roles);
    roles.iter().try_for_each(|role| folder.claim_sharing(*role))?;
    if has_consenter {
        folder.forget_journal_end()?;
    }
    for plan in plans.iter_mut().filter(|plan| map.verifiers().contains(&plan.cpu)) {
        plan.verifier = Some(Mailbox::new(&plan.doorbell));
    }

    announce(&folder, &map);
    if roles.iter().any(|role| sockets::serves_clients(*role)) {
        warn_about_clients(folder.network(), folder.links(), &limits, files);
    }
    let is_monitored = folder.monitor().enabled;
    let tally = Arc::new(if is_monitored { Tally::with_gauges(&map) } else { Tally::new(&cpus) });
    let _monitor = Monitor::start(&folder, (&map, &topology), tally.clone(), stop.clone())?;
    let archiving = match roles.contains(&ARCHIVING_ROLE) {
        true => Archiving::start(&folder, quietest_cpus(&folder, &map, &topology))?,
        false => None,
    };
    let (events, received) = channel();
    let process = Arc::new(Process {
        verifiers: plans.iter().filter_map(|plan| plan.verifier.clone()).collect(),
        tally,
        consenters_config: Default::default(),
        clock: Clock(Instant::now()),
        disks,
        archiving,
        folder,
        limits,
        mailboxes,
        stop,
        events,
    });
    for plan in plans {
        executor::spawn(plan, process.clone());
    }
    let outcome = supervise(&process, &received, cpus.len(), roles.len());
    if has_consenter
        && outcome.is_ok()
        && let Err(error) = record_clean_stop(&process.folder)
    {
        tracing::warn!("{error}");
    }
    process.archiving.iter().for_each(Archiving::stop);
    tracing::info!("stopped: {}", process.tally.summary());
    outcome
}

/// Gives the first failure, once every core has ended.
fn supervise(
    process: &Process,
    events: &Receiver<Event>,
    mut cores: usize,
    mut starting: usize,
) -> Result<(), RunError> {
    let mut outcome = Ok(());
    let mut is_disk_full = false;
    while cores > 0 {
        let Ok(event) = events.recv_timeout(disks::LOOK_INTERVAL) else {
            process.disks.look(&process.folder);
            continue;
        };
        is_disk_full |= matches!(event, Event::Failed(RunError::DiskFull { .. }));
        match event {
            Event::NodeRuns => {
                starting -= 1;
                if starting == 0 && outcome.is_ok() {
                    tracing::info!("party {} is ready", process.folder.party());
                }
            }
            Event::Failed(error) if outcome.is_ok() => {
                process.stop.store(true, Relaxed);
                outcome = Err(error);
            }
            Event::Failed(error) => tracing::error!("{error}"),
            Event::CoreEnded => cores -= 1,
        }
    }
    // Only now, or the nodes that were still running would have used them up.
    if is_disk_full {
        process.disks.release_reserves(&process.folder);
    }
    outcome
}

fn announce(folder: &PartyFolder, map: &CoreMap) {
    let (party, network) = (folder.party(), folder.network().id());
    tracing::info!(
        "party {party} of network {network:.8} starts; its core map is {}",
        map.origin()
    );
    for cpu in map.cpus().iter() {
        tracing::info!("cpu {cpu}: {}", map.work_on(*cpu).join(" "));
    }
    let settings = [folder.fit_warning(), folder.ledger_warning()].into_iter().flatten();
    for warning in folder.clashes(map).into_iter().chain(settings) {
        tracing::warn!("{warning}");
    }
}

fn warn_about_clients(network: &Network, wanted: &LinkLimits, limits: &LinkLimits, files: usize) {
    let clients = &network.config().clients;
    if !clients.signed {
        tracing::warn!("transactions are unsigned: nothing shows which client sent one");
    }
    if !clients.tls {
        tracing::warn!("client links are plain: anyone who reaches a port may connect and read");
    }
    if limits.connections < wanted.connections {
        tracing::warn!(
            "a limit of {files} open files allows each node {} clients, and not {}; raise it with \
             `ulimit -n` or LimitNOFILE",
            limits.connections,
            wanted.connections
        );
    }
}
