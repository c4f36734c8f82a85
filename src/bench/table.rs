//! A benchmark's report, for people.

use std::collections::BTreeMap;
use std::io::{self, Write};

use arma_bench_harness::{Audit, FaultReport, GeneratorUse, Latency, Report, Results};
use indicatif::HumanCount;

use super::numbers::{counted, signatures, spread};
use crate::exit::printable;

type Row = (&'static str, String);

pub(super) fn print(out: &mut impl Write, report: &Report) -> io::Result<()> {
    for rows in [setup(report), figures(report)] {
        for (name, value) in rows {
            writeln!(out, "{name:<14}{}", printable(&value))?;
        }
        writeln!(out)?;
    }
    if !report.faults.is_empty() {
        print_faults(out, report)?;
    }
    writeln!(out, "{:<14}{}", "Audit", audit(&report.audit))?;
    for line in report.audit.problems.iter().chain(&report.notes) {
        writeln!(out, "{:<14}{}", "", printable(line))?;
    }
    Ok(())
}

/// Follows the report of the median run.
pub(super) fn print_runs(out: &mut impl Write, runs: &[Report]) -> io::Result<()> {
    let count = counted(runs.len(), "run", "runs");
    writeln!(
        out,
        "\nThat was the median run. The median and the range of each figure in {count}:"
    )?;
    Results::of(runs)
        .spreads()
        .try_for_each(|(figure, values)| writeln!(out, "{:<20}{}", figure.label, spread(values)))
}

fn setup(report: &Report) -> Vec<Row> {
    let (settings, host) = (&report.settings, &report.host);
    let on = |is_on| if is_on { "on" } else { "off" };
    let processes = match (settings.throwaway, settings.split) {
        (false, _) => "already running",
        (true, false) => "a process for each party",
        (true, true) => "a process for each node",
    };
    let mut cluster = vec![
        counted(settings.parties, "party", "parties"),
        counted(settings.shards.into(), "shard", "shards"),
    ];
    cluster.extend((settings.routers > 1).then(|| format!("{} routers each", settings.routers)));
    cluster.extend(
        (settings.assemblers > 1).then(|| format!("{} assemblers each", settings.assemblers)),
    );
    cluster
        .extend([format!("a window of {}", HumanCount(settings.window.into())), processes.into()]);
    cluster.extend(settings.down.iter().map(|party| format!("party {party} down")));
    let signatures = signatures(settings.signed.then_some(settings.keys));
    let rate = settings.rate.as_u64().map_or("as fast as they are ordered".into(), |rate| {
        format!("{} a second", HumanCount(rate))
    });
    let (syncs, node_tls, client_tls) =
        (on(settings.syncs), on(settings.node_tls), on(settings.client_tls));
    let mut rows = vec![
        ("Cluster", cluster.join(", ")),
        ("Transactions", format!("{} bytes, {signatures}, {rate}", settings.tx_size)),
        ("Safety", format!("syncs {syncs}, TLS between nodes {node_tls}, client TLS {client_tls}")),
        ("Host", host.to_string()),
    ];
    rows.extend(report.clients.map(|clients| {
        let (count, ms) = (HumanCount(clients.count.into()), clients.connected_ms);
        let sessions = if clients.sessions { " with a session each" } else { "" };
        let (fewest, most) =
            (HumanCount(clients.fewest_receipts), HumanCount(clients.most_receipts));
        (
            "Clients",
            format!(
                "{count}{sessions}, which connected in {ms:.0} ms and got {fewest} to {most} receipts each"
            ),
        )
    }));
    rows.extend(settings.surge.clone().map(|surge| ("Surge", surge)));
    rows.extend((!settings.set.is_empty()).then(|| ("Settings", settings.set.join(", "))));
    for (party, nodes) in (1..).zip(&settings.cores) {
        rows.push((
            if party == 1 { "Core map" } else { "" },
            format!("party {party}: {}", core_map(nodes)),
        ));
    }
    rows
}

fn core_map(nodes: &BTreeMap<String, usize>) -> String {
    let mut by_cpu: BTreeMap<usize, Vec<&str>> = BTreeMap::new();
    nodes.iter().for_each(|(node, cpu)| by_cpu.entry(*cpu).or_default().push(node));
    let is_alone = by_cpu.len() == 1;
    let describe = |(cpu, nodes): (usize, Vec<&str>)| {
        format!("{} on CPU {cpu}", if is_alone { "all nodes".into() } else { nodes.join(" ") })
    };
    Vec::from_iter(by_cpu.into_iter().map(describe)).join(", ")
}

fn figures(report: &Report) -> Vec<Row> {
    let Latency { p50, p99, p999, max, .. } = report.latency_ms;
    let mut throughput =
        format!("{} tx/s over {:.1} s", HumanCount(report.tps.round() as u64), report.seconds);
    if let (Some(least), Some(most)) =
        (report.per_second.iter().min(), report.per_second.iter().max())
    {
        throughput += &format!(" ({} to {} in a second)", HumanCount(*least), HumanCount(*most));
    }
    let changes = counted(report.term_changes as usize, "term change", "term changes");
    let mut rows = vec![
        ("Throughput", throughput),
        (
            "Latency",
            format!("p50 {p50:.1} ms, p99 {p99:.1} ms, p99.9 {p999:.1} ms, max {max:.1} ms"),
        ),
        ("Longest pause", format!("{:.0} ms, with {changes}", report.longest_pause_ms)),
    ];
    let median = |ms: &Option<f64>| ms.map_or("-".into(), |ms| format!("{ms:.0}"));
    let medians = || Vec::from_iter(report.p50_ms_per_second.iter().map(median)).join(" ");
    let optional = [
        ("p50 by second", report.settings.surge.as_ref().map(|_| medians() + " ms")),
        (
            "Receipts",
            report.clients.map(|it| {
                format!(
                    "{}, of which {} differ from the ledger",
                    HumanCount(it.receipts),
                    it.wrong_receipts
                )
            }),
        ),
        (
            "Schedule",
            report.schedule.map(|schedule| {
                format!(
                    "{}, at most {:.1} ms late",
                    if schedule.kept { "kept" } else { "NOT kept" },
                    schedule.longest_lag_ms
                )
            }),
        ),
        (
            "Server CPU",
            report.server_cpu_us_per_tx.map(|us| format!("{us:.2} µs a transaction, all parties")),
        ),
        (
            "Client CPU",
            report
                .generator_cpu_us_per_tx
                .map(|us| format!("{us:.2} µs a transaction, to send and verify")),
        ),
        ("Client busy", report.generator.as_ref().map(threads)),
        (
            "Disk",
            report.disk_bytes_per_tx.map(|bytes| {
                format!("{} bytes a transaction, all parties", HumanCount(bytes as u64))
            }),
        ),
        (
            "Peak memory",
            report.peak_rss_mib.map(|mib| format!("{} MiB, all parties", HumanCount(mib as u64))),
        ),
    ];
    rows.extend(optional.into_iter().filter_map(|(name, value)| Some((name, value?))));
    rows
}

fn threads(generator: &GeneratorUse) -> String {
    let each = generator.threads.iter().map(|(name, used)| {
        format!("{name} {:.0}% (waits {:.0}%)", 100.0 * used.busy, 100.0 * used.waiting)
    });
    Vec::from_iter(each).join(", ")
}

fn print_faults(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let ms = |time: Option<f64>| time.map_or("-".into(), |ms| format!("{ms:.0} ms"));
    writeln!(out, "      AT  FAULT     VICTIM                  PAUSE     READY  CAUGHT UP")?;
    for fault in &report.faults {
        let (pause, ready, caught_up) =
            (ms(Some(fault.pause_ms)), ms(fault.ready_ms), ms(fault.caught_up_ms));
        writeln!(
            out,
            "{:>6.1} s  {:<8}  {:<20} {pause:>8}  {ready:>8}  {caught_up:>9}",
            fault.at_s,
            fault.kind,
            victim(fault)
        )?;
    }
    let longest =
        report.longest_pause_ms_by_fault.iter().map(|(kind, ms)| format!("{kind} {ms:.0} ms"));
    writeln!(out, "\n{:<14}{}\n", "Longest pause", Vec::from_iter(longest).join(", "))
}

pub(super) fn victim(fault: &FaultReport) -> String {
    match (fault.party, &fault.node) {
        (Some(party), Some(node)) => format!("party {party} {node}"),
        (Some(party), None) => format!("party {party}"),
        (None, _) => "every party".into(),
    }
}

fn audit(audit: &Audit) -> String {
    let [accepted, ordered, lost, duplicated] =
        [audit.accepted, audit.ordered, audit.lost, audit.duplicated].map(HumanCount);
    let verdict = if audit.problems.is_empty() { "passed" } else { "FAILED" };
    let ledgers = counted(audit.audited_parties.len(), "ledger", "ledgers");
    format!(
        "{verdict}: {accepted} accepted, {ordered} ordered, {lost} lost, {duplicated} duplicated, in {ledgers}"
    )
}
