//! Puts a finished run's report together.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use crate::cluster::Cluster;
use crate::supervisor::Supervisor;
use crate::usage::Usage;
use crate::{Audit, CrowdReport, GeneratorUse, Host, Plan, Rate, Report, Settings};

pub(super) fn report(
    plan: &Plan,
    supervisor: &mut Supervisor,
    mut audit: Audit,
    keys: usize,
    peak_rss_bytes: Option<u64>,
) -> Report {
    let (faults, settings) = (supervisor.fault_reports(), settings(plan, supervisor, keys));
    let host = Host::with_data_in(supervisor.cluster.as_ref().map(Cluster::path));
    let meter = supervisor.load.meter();
    let (counted, seconds) = (meter.counted() as f64, meter.measured().as_secs_f64());
    audit.problems.append(&mut supervisor.problems);
    let clients = plan.crowd.map(|crowd| {
        let (receipts, wrong_receipts) = meter.positions.judge();
        let (count, connected_ms) =
            (crowd.clients.get(), supervisor.connecting.as_secs_f64() * 1e3);
        let each = meter.positions.receipts_of_each(count.into());
        let [fewest_receipts, most_receipts] =
            [each.iter().min(), each.iter().max()].map(|it| it.copied().unwrap_or(0));
        CrowdReport {
            sessions: crowd.sessions,
            count,
            connected_ms,
            receipts,
            wrong_receipts,
            fewest_receipts,
            most_receipts,
        }
    });
    if let Some(wrong @ 1..) = clients.map(|clients| clients.wrong_receipts) {
        audit.problems.push(format!("{wrong} receipts gave another position than the ledger"));
    }
    if counted == 0.0 {
        audit.problems.push(Audit::NOTHING_READ.into());
    }

    let samples = supervisor.began.zip(supervisor.ended).filter(|_| counted > 0.0);
    let servers = samples.and_then(|(began, ended)| began.servers.zip(ended.servers));
    let cpu_us = |(began, ended): (Usage, Usage)| {
        ended.cpu.saturating_sub(began.cpu).as_secs_f64() * 1e6 / counted
    };
    let written = |(began, ended): (Usage, Usage)| {
        ended.written_bytes.saturating_sub(began.written_bytes) as f64 / counted
    };

    let generator =
        samples.map(|(began, ended)| GeneratorUse::between(began.threads, ended.threads, seconds));
    let began_at =
        supervisor.began.and_then(|began| began.taken_at.duration_since(UNIX_EPOCH).ok());
    let began_at_s = began_at.unwrap_or_default().as_secs_f64();
    let (latency_ms, latency_log) = meter.latencies.clone().finish(began_at_s);

    let mut longest_pause_ms_by_fault = BTreeMap::new();
    for fault in &faults {
        let longest = longest_pause_ms_by_fault.entry(fault.kind).or_insert(0.0);
        *longest = fault.pause_ms.max(*longest);
    }

    let mut notes = std::mem::take(&mut supervisor.notes);
    if let Some(schedule) = supervisor.load.schedule.filter(|schedule| !schedule.kept) {
        let unsent = schedule.unsent;
        notes
            .push(format!("The rate was not kept: {unsent} transactions were due and never sent."));
    }
    if let Some(dropped @ 1..) = supervisor.load.schedule.map(|schedule| schedule.dropped) {
        notes.push(format!(
            "Transactions of the surge that were held back, and so never sent: {dropped}."
        ));
    }
    notes.extend(generator.as_ref().and_then(GeneratorUse::note));
    notes.extend(host.caveats());

    Report {
        version: Report::VERSION,
        passed: audit.problems.is_empty(),
        tps: if counted > 0.0 { counted / seconds } else { 0.0 },
        seconds,
        began_at_s,
        latency_ms,
        latency_log,
        per_second: meter.whole_seconds(),
        p50_ms_per_second: meter.latencies.clone().medians_ms(seconds as usize),
        rss_mib_per_second: std::mem::take(&mut supervisor.rss_mib_per_second),
        clients,
        longest_pause_ms: meter.longest_pause.as_secs_f64() * 1e3,
        schedule: supervisor.load.schedule,
        audit,
        term_changes: meter.term_changes,
        server_cpu_us_per_tx: servers.map(cpu_us),
        generator_cpu_us_per_tx: samples
            .map(|(began, ended)| cpu_us((began.generator, ended.generator))),
        generator,
        disk_bytes_per_tx: servers.map(written),
        peak_rss_mib: peak_rss_bytes.map(|bytes| bytes as f64 / f64::from(1 << 20)),
        trace: crate::Traced::of(&supervisor.activity),
        activity: std::mem::take(&mut supervisor.activity),
        faults,
        longest_pause_ms_by_fault,
        notes,
        settings,
        host,
    }
}

fn settings(plan: &Plan, supervisor: &Supervisor, keys: usize) -> Settings {
    let (config, throwaway) = (supervisor.client.network().config(), plan.throwaway());
    Settings {
        parties: config.parties.len(),
        shards: config.shards,
        routers: config.parties.iter().map(|party| party.routers.len()).max().unwrap_or(0),
        assemblers: config.parties.iter().map(|party| party.assemblers.len()).max().unwrap_or(0),
        tx_size: supervisor.load.workload().mean_bytes(),
        rate: match plan.rate {
            Rate::Max => "max".into(),
            Rate::PerSecond(rate) => rate.get().into(),
        },
        clients: plan.crowd.map(|crowd| crowd.clients.get()),
        surge: plan.crowd.and_then(|crowd| Some(crowd.surge?.to_string())),
        warmup_s: plan.warmup.as_secs_f64(),
        syncs: true,
        node_tls: true,
        client_tls: config.clients.tls,
        signed: config.clients.signed,
        keys: if config.clients.signed { keys } else { 0 },
        window: config.protocol.window,
        throwaway: throwaway.is_some(),
        split: throwaway.is_some_and(|throwaway| throwaway.split),
        down: throwaway.map_or_else(Vec::new, |throwaway| throwaway.down.clone()),
        set: throwaway
            .iter()
            .flat_map(|throwaway| &throwaway.settings)
            .map(ToString::to_string)
            .collect(),
        seed: plan.seed,
        cores: supervisor.cluster.as_ref().map_or_else(Vec::new, |cluster| cluster.cores.clone()),
        debug_build: cfg!(debug_assertions),
    }
}
