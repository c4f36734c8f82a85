//! One run from start to end: set up, warm up, measure, drain, audit.

mod clients;
mod figures;

use std::ops::ControlFlow;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant, SystemTime};

use arma_client::ReadOptions;
use arma_client::{Client, SubmitOptions};
use arma_wire::{BlockNumber, PartyId, SecretKey};

use crate::audit::ledgers::Reading;
use crate::cluster::Cluster;
use crate::cluster::process::Process;
use crate::faults::{Injected, check_script};
use crate::load::Load;
use crate::load::connect::connect;
use crate::supervisor::{Console, Supervisor};
use crate::workload::Workload;
use crate::{Audit, Crowd, Error, Faults, Plan, Progress, Rate, Report, Target, audit, usage};

const START_PATIENCE: Duration = Duration::from_secs(120);
/// After the load, how long nothing more may be ordered before the rest counts as lost.
const DRAIN_PATIENCE: Duration = Duration::from_secs(30);
const STATUS_TIMEOUT: Duration = Duration::from_secs(5);
/// The most time that goes into signing, and the most transactions that it makes.
const MOST_SIGNING: Duration = Duration::from_secs(300);
const MOST_SIGNED: f64 = 5e7;
/// How long before `--start-at` signing ends.
const START_MARGIN: Duration = Duration::from_secs(2);

/// Makes the run, unless `interrupt` is set meanwhile. In any case it leaves no process behind,
/// and no folder unless the plan keeps it.
pub fn run(
    plan: &Plan,
    interrupt: &AtomicBool,
    on_progress: &mut dyn FnMut(Progress<'_>),
) -> Result<Report, Error> {
    check(plan)?;
    let mut console = Console { interrupt, on_progress };
    console.show("setting up")?;
    let (client, mut cluster) = match &plan.target {
        Target::Running(folder) => (Client::open(folder)?.refreshed(STATUS_TIMEOUT)?, None),
        Target::Throwaway(throwaway) => {
            let cluster = Cluster::create(throwaway, plan.crowd)?;
            (cluster.client.clone(), Some(cluster))
        }
    };
    let crowd_size = plan.crowd.map(|crowd| usize::from(crowd.clients.get()));
    let keys = match (&plan.target, &cluster) {
        (_, Some(cluster)) => {
            clients::keys_in(&cluster.path().join("client"), &client, usize::MAX)?
        }
        (Target::Running(folder), _) => clients::keys_in(folder, &client, crowd_size.unwrap_or(1))?,
        (Target::Throwaway(_), None) => vec![client.key().clone()],
    };
    let crowd =
        plan.crowd.map_or(Ok(Vec::new()), |crowd| clients::gather(crowd, &client, &keys))?;
    let own_keys = Vec::from_iter(crowd.iter().map(|client| client.key().clone()));
    let workload =
        prepare(plan, &client, if crowd.is_empty() { &keys } else { &own_keys }, &mut console)?;
    let rules = &client.network().config().clients;
    let shares_keys = (rules.signed || rules.tls) && keys.len() < crowd.len();
    let notes = Vec::from_iter(shares_keys.then(|| format!("The clients shared {} of the folder's keys; `arma init --clients C` makes one for each.", keys.len())));
    let gather = |console: &mut Console| {
        let watch = |done| console.show(&format!("connecting: {done} of {} clients", crowd.len()));
        (!crowd.is_empty()).then(|| connect(&crowd, plan.has_sessions(), watch)).transpose()
    };
    let (connected, from, source) = match (&mut cluster, plan.throwaway()) {
        (Some(cluster), Some(throwaway)) => {
            let source = start(cluster, &throwaway.down, &mut console)?;
            (gather(&mut console)?, prime(&client)?, source)
        }
        _ => {
            // A network that is down is better reported now than after connecting and waiting.
            let newest = ReadOptions::default().starting_at(newest_block(&client)?.next());
            // Without a reader all would seem lost.
            client.reader(newest.headers_only(true))?.next().transpose()?;
            let connected = gather(&mut console)?;
            if let Some(moment) = plan.start_at {
                wait_for(moment, &mut console)?;
            }
            (connected, newest_block(&client)?.next(), None)
        }
    };

    let connecting = connected.as_ref().map(|connected| connected.took).unwrap_or_default();
    let mut supervisor = Supervisor {
        console,
        connecting,
        load: Load::start(plan, (&client, connected), workload, from, source)?,
        client,
        cluster,
        injected: Injected::default(),
        stage: "warming up",
        began: None,
        ended: None,
        counters: Vec::new(),
        activity: Vec::new(),
        rss_mib_per_second: Vec::new(),
        notes,
        problems: Vec::new(),
    };
    measure(plan, &mut supervisor)?;
    drain(&mut supervisor)?;
    // Serving the audit is no part of the load.
    let peak_rss_bytes = supervisor.sample().servers.map(|usage| usage.peak_rss_bytes);
    let audit = read_and_judge(&mut supervisor, from)?;
    if plan.throwaway().is_some_and(|throwaway| throwaway.keep) {
        stop_cleanly(&mut supervisor)?;
    }
    Ok(figures::report(plan, &mut supervisor, audit, keys.len(), peak_rss_bytes))
}

/// Makes the run `count` times, or until one fails its audit.
pub fn repeat(
    plan: &Plan,
    count: u16,
    interrupt: &AtomicBool,
    on_progress: &mut dyn FnMut(Progress<'_>),
) -> Result<Vec<Report>, Error> {
    let mut reports: Vec<Report> = Vec::new();
    for number in 1..=count {
        let report = run(plan, interrupt, on_progress)?;
        on_progress(Progress::Run(number, &report));
        let has_passed = report.passed;
        reports.push(report);
        if !has_passed {
            break;
        }
    }
    Ok(reports)
}

fn check(plan: &Plan) -> Result<(), Error> {
    let refuse = |message: String| Err(Error::Plan(message));
    if plan.duration.is_zero() {
        return refuse("--duration must be more than 0".into());
    }
    match plan.crowd.and_then(|crowd| crowd.surge) {
        Some(_) if plan.rate == Rate::Max => {
            return refuse("--surge needs --rate N, for the time around it".into());
        }
        Some(surge) if surge.to > plan.duration => {
            return refuse("--surge ends after --duration does".into());
        }
        _ => {}
    }
    plan.start_at.map(time_until).transpose()?;
    let Some(throwaway) = plan.throwaway() else { return Ok(()) };
    if plan.start_at.is_some() {
        return refuse("--start-at goes only with --cluster".into());
    }
    let (parties, down) = (u16::from(throwaway.parties), &throwaway.down);
    if let Some(party) = down.iter().find(|party| !(1..=parties).contains(&party.0)) {
        return refuse(format!("--down names party {party}, and the parties are 1 to {parties}"));
    }
    let faults = usize::from(parties.saturating_sub(1) / 3);
    if down.len() > faults {
        return refuse(format!("{parties} parties order nothing with more than {faults} down"));
    }
    match &throwaway.faults {
        Faults::Scripted(script) => check_script(throwaway, script, plan.duration),
        Faults::Chaos(_) if down.is_empty() => Ok(()),
        Faults::Chaos(_) => refuse("--chaos needs all parties, so it cannot go with --down".into()),
    }
}

/// Signs as many transactions as the run can use, before the cluster takes the CPUs.
fn prepare(
    plan: &Plan,
    client: &Client,
    keys: &[SecretKey],
    console: &mut Console,
) -> Result<Workload, Error> {
    let network = client.network();
    let mut workload = Workload::new(&plan.payloads, network)?;
    if let Some(crowd) = plan.crowd.filter(|crowd| crowd.sessions) {
        return workload.through_sessions(crowd.clients.get(), &plan.payloads, network);
    }
    if !network.config().clients.signed {
        return Ok(workload);
    }
    let (cpus, (signing, verifying)) = (usage::cpus(), workload.time_signatures(network, keys));
    // A throwaway cluster verifies each transaction N-F times or more, on these CPUs.
    let verifiers = plan.throwaway().map_or(1, |_| network.size() - network.faults());
    let top_rate = 1.1 * cpus as f64 / (verifiers as f64 * verifying.as_secs_f64());
    let rate = match plan.rate {
        Rate::PerSecond(rate) => rate.get() as f64,
        Rate::Max => top_rate,
    };
    let mut wanted = rate * (plan.longest().as_secs_f64() + 1.0) + 4096.0;
    if let Some(Crowd { clients, surge, .. }) = plan.crowd {
        let surging = surge.map(|it| (it.rate.get() as f64, (it.to - it.from).as_secs_f64()));
        wanted += surging.map_or(0.0, |(rate, seconds)| rate.min(top_rate) * seconds);
        // The run ends when the first client has none left.
        wanted += f64::from(clients.get()) * 16.0;
    }
    // Nothing bounds a running cluster's top rate but this process's own speed, which would take
    // minutes of signing to match.
    let is_open_ended = plan.throwaway().is_none() && plan.rate == Rate::Max;
    let most_time = match plan.start_at.map(time_until).transpose()? {
        Some(left) if is_open_ended => left.saturating_sub(START_MARGIN).max(left / 2),
        None if is_open_ended => plan.longest().saturating_mul(2),
        _ => MOST_SIGNING,
    };
    let (most_time, began) = (most_time.min(MOST_SIGNING), Instant::now());
    let count =
        wanted.min(cpus as f64 * most_time.div_duration_f64(signing)).min(MOST_SIGNED) as usize;
    workload.sign(count, cpus, (network, keys), |done| {
        console.show(&format!("signing: {done} of {count} transactions"))?;
        plan.start_at.map(time_until).transpose()?;
        let is_enough = began.elapsed() >= most_time;
        Ok(if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    Ok(workload)
}

fn time_until(moment: SystemTime) -> Result<Duration, Error> {
    moment.duration_since(SystemTime::now()).map_err(|late| {
        Error::Plan(format!(
            "the time of --start-at passed {:.1} s ago; name a later one, with room for any signing",
            late.duration().as_secs_f64()
        ))
    })
}

fn wait_for(moment: SystemTime, console: &mut Console) -> Result<(), Error> {
    time_until(moment)?;
    while let Ok(left) = time_until(moment) {
        console.show(&format!("starting in {} s", left.as_secs()))?;
        std::thread::sleep(left.min(Duration::from_millis(50)));
    }
    Ok(())
}

/// Nodes dial each other on first use. With many parties on one host that takes longer than T1, and
/// a load that had begun would be forwarded. So one transaction goes ahead. Gives the block after it.
fn prime(client: &Client) -> Result<BlockNumber, Error> {
    if client.network().size() <= 4 {
        return Ok(BlockNumber(1));
    }
    let sender = client.sender(SubmitOptions::default())?;
    let position = sender.send(b"ahead")?.ordered()?;
    position.map_or_else(|| newest_block(client), |it| Ok(it.block)).map(BlockNumber::next)
}

/// Gives the party to read from.
fn start(
    cluster: &mut Cluster,
    down: &[PartyId],
    console: &mut Console,
) -> Result<Option<PartyId>, Error> {
    cluster.processes.iter_mut().try_for_each(Process::revive)?;
    let started = Instant::now();
    let is_voting =
        |party: &arma_client::PartyStatus| party.answer.as_ref().is_ok_and(|status| status.voting);
    loop {
        console.show("starting the parties")?;
        cluster.check()?;
        let unready = cluster.processes.iter().find(|process| !process.is_ready());
        if unready.is_none() && cluster.client.status(STATUS_TIMEOUT)?.parties.iter().all(is_voting)
        {
            break;
        }
        if started.elapsed() > START_PATIENCE {
            let late = format!("was not ready and voting within {START_PATIENCE:?}");
            return Err(unready.map_or(Error::Cluster(format!("some party {late}")), |process| {
                process.failure(&late)
            }));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    cluster
        .processes
        .iter_mut()
        .filter(|process| down.contains(&process.party))
        .for_each(Process::kill);
    Ok(cluster.whole_parties().pop())
}

/// The newest block that a correct party has, as far as the answers show.
fn newest_block(client: &Client) -> Result<BlockNumber, Error> {
    let parties = client.status(STATUS_TIMEOUT)?.parties;
    let mut blocks =
        Vec::from_iter(parties.iter().filter_map(|party| Some(party.answer.as_ref().ok()?.block)));
    let (network, up) = (client.network(), blocks.len());
    if up < network.size() - network.faults() {
        let trouble =
            parties.iter().find_map(|party| Some((party.id, party.answer.as_ref().err()?)));
        let why =
            trouble.map_or(String::new(), |(party, reason)| format!(" (party {party}: {reason})"));
        return Err(Error::Cluster(format!(
            "only {up} of {} parties answer{why}; start them first",
            network.size()
        )));
    }
    blocks.sort_unstable();
    Ok(blocks[up - network.one_correct()])
}

fn measure(plan: &Plan, supervisor: &mut Supervisor) -> Result<(), Error> {
    supervisor.run_for(plan.warmup)?;
    supervisor.stage = "measuring";
    supervisor.begin();
    match plan.throwaway().map(|throwaway| &throwaway.faults) {
        Some(Faults::Chaos(count)) => supervisor.cause_chaos(plan.seed, *count, plan.duration)?,
        Some(Faults::Scripted(script)) => {
            supervisor.play(script)?;
            supervisor.run_until(plan.duration)?;
        }
        None => drop(supervisor.run_until(plan.duration)?),
    }
    supervisor.end();
    Ok(())
}

fn drain(supervisor: &mut Supervisor) -> Result<(), Error> {
    supervisor.stage = "draining";
    supervisor.end_faults()?;
    supervisor.load.stop_sending();
    supervisor.wait_until(Duration::MAX, |supervisor| !supervisor.load.is_sending())?;
    while supervisor.load.ordered() < supervisor.load.sent_count() {
        let ordered = supervisor.load.ordered();
        if !supervisor
            .wait_until(DRAIN_PATIENCE, |supervisor| supervisor.load.ordered() > ordered)?
        {
            break;
        }
    }
    // A copy that lingers in some pool is forwarded after this long, and must not be ordered.
    let forward = supervisor.client.network().config().timeouts.forward;
    supervisor.wait_until((forward + forward / 2).min(DRAIN_PATIENCE), |_| false)?;
    supervisor.load.stop_reading()
}

fn read_and_judge(supervisor: &mut Supervisor, from: BlockNumber) -> Result<Audit, Error> {
    let Supervisor { client, load, cluster, console, notes, .. } = supervisor;
    let up = match cluster {
        Some(cluster) => cluster.whole_parties(),
        None => {
            let parties = client.status(STATUS_TIMEOUT)?.parties.into_iter();
            parties.filter(|party| party.answer.is_ok()).map(|party| party.id).collect()
        }
    };
    let down = client.network().parties().filter(|party| !up.contains(party));
    notes.extend(
        down.map(|party| format!("Party {party} was down, so its ledger was not audited.")),
    );

    let last = load.head().unwrap_or_default();
    let total = last.next().since(from) * up.len() as u64;
    let reading =
        Reading { client, workload: load.workload(), issued: load.issued(), blocks: from..=last };
    let ledgers = reading.of(&up, |done| {
        console.show(&format!("auditing: {done} of {total} blocks"))?;
        cluster.as_mut().map_or(Ok(()), Cluster::check)
    })?;
    if ledgers.iter().any(|(_, record)| record.as_ref().is_ok_and(|record| record.is_pruned)) {
        notes.push(
            "The ledgers had dropped old blocks. Those were audited as they were read.".into(),
        );
    }
    Ok(audit::judge(&load.accepted(), &load.meter().record, &ledgers, cluster.is_some()))
}

fn stop_cleanly(supervisor: &mut Supervisor) -> Result<(), Error> {
    supervisor.stage = "stopping";
    supervisor
        .cluster
        .iter_mut()
        .flat_map(|cluster| &mut cluster.processes)
        .for_each(Process::ask_to_stop);
    let has_stopped = |cluster: &Cluster| !cluster.processes.iter().any(Process::is_alive);
    supervisor
        .wait_until(DRAIN_PATIENCE, |supervisor| supervisor.cluster.iter().all(has_stopped))?;
    supervisor.notes.extend(
        supervisor
            .cluster
            .iter()
            .map(|cluster| format!("The cluster is kept in {:?}.", cluster.path())),
    );
    Ok(())
}
