//! A snapshot in Prometheus's text format, version 0.0.4.
//!
//! Every label's value is a number or a name that Arma made, so none needs escaping.

use arma_roles::node::Stage;
use std::collections::BTreeSet;

use super::delays::Tallied;
use super::gauges::Figures;
use super::snapshot::{CoreSnapshot, Kind, NodeSnapshot, Snapshot};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

const ALL: &[Kind] = &[Kind::Router, Kind::Batcher, Kind::Consenter, Kind::Assembler];
const WITH_LOGS: &[Kind] = &[Kind::Batcher, Kind::Consenter, Kind::Assembler];
const ROUTERS: &[Kind] = &[Kind::Router];
const BATCHERS: &[Kind] = &[Kind::Batcher];
const CONSENTER: &[Kind] = &[Kind::Consenter];

/// The upper ends of a histogram's buckets. One more has no end.
const BUCKETS_US: [u64; 14] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 5_000_000,
];

/// A name, the roles that have it, its value and its help. Seconds are given in nanoseconds.
type NodeMetric = (&'static str, &'static [Kind], fn(&Figures) -> u64, &'static str);

const NODE_METRICS: [NodeMetric; 18] = [
    ("node_busy_seconds_total", ALL, |it| it.busy_ns, "Time in the node's tasks."),
    ("node_pushback_seconds_total", ALL, |it| it.pushback_ns, "Time with no room for more."),
    ("node_transactions_total", ALL, |it| it.transactions, "Checked by a router, else ordered."),
    ("node_waiting_bytes", ALL, |it| it.waiting_bytes, "Received and not yet begun on."),
    ("node_waiting_messages", ALL, |it| it.waiting_messages, "In the node's inbox and mailbox."),
    ("node_block", ALL, |it| it.block, "The newest block that the node has."),
    ("node_blocks_behind", WITH_LOGS, |it| it.blocks_behind, "Blocks heard of and not yet had."),
    ("router_refused_transactions_total", ROUTERS, |it| it.refused, "Malformed or badly signed."),
    ("shard_pooled_transactions", BATCHERS, |it| it.pooled, "Accepted and not yet ordered."),
    ("shard_term", BATCHERS, |it| it.term, "Rises with each change of primary."),
    ("shard_primary", BATCHERS, |it| it.primary, "The party that cuts the shard's batches."),
    ("consensus_parties", CONSENTER, |it| it.parties, "The parties of the network."),
    ("consensus_quorum", CONSENTER, |it| it.quorum, "The parties that a decision takes."),
    (
        "consensus_clock_distance_milliseconds",
        CONSENTER,
        |it| it.clock_distance_ms,
        "From the voters' median.",
    ),
    ("consensus_parties_reached", CONSENTER, |it| it.parties_reached, "Linked, and this one."),
    ("consensus_parties_heard", CONSENTER, |it| it.parties_heard, "Heard lately, and this one."),
    ("disk_shortage", WITH_LOGS, |it| it.disk_shortage, "1 if under a tenth is free, 2 if full."),
    ("log_busy_seconds_total", WITH_LOGS, |it| it.disk_busy_ns, "Time with a write open."),
];

const ARCHIVE_METRICS: [NodeMetric; 3] = [
    ("archive_block", ALL, |it| it.archived_block, "The newest block that is archived."),
    (
        "archive_backlog_bytes",
        ALL,
        |it| it.archive_backlog_bytes,
        "In the ledger, and not archived.",
    ),
    ("archive_failing", ALL, |it| it.archive_is_failing, "1 if the last try to archive failed."),
];

struct Page {
    party: String,
    text: String,
}

impl Page {
    fn head(&mut self, name: &str, kind: &str, help: &str) {
        self.text += &format!("# HELP arma_{name} {help}\n# TYPE arma_{name} {kind}\n");
    }

    /// Each label in `labels` starts with a comma.
    fn sample(&mut self, name: &str, labels: &str, value: u64) {
        let is_time =
            ["_seconds", "_seconds_total", "_seconds_sum"].iter().any(|it| name.ends_with(it));
        let value = if is_time { (value as f64 / 1e9).to_string() } else { value.to_string() };
        self.text += &format!("arma_{name}{{party=\"{}\"{labels}}} {value}\n", self.party);
    }

    fn histogram(&mut self, name: &str, labels: &str, delays: &Tallied) {
        let ends = BUCKETS_US.iter().map(|us| ((*us as f64 / 1e6).to_string(), *us));
        for (end, us) in ends.chain([("+Inf".to_owned(), u64::MAX)]) {
            self.sample(
                &format!("{name}_bucket"),
                &format!("{labels},le=\"{end}\""),
                delays.count_up_to(us),
            );
        }
        self.sample(&format!("{name}_sum"), labels, delays.sum_ns());
        self.sample(&format!("{name}_count"), labels, delays.count_up_to(u64::MAX));
    }

    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) {
        let mut samples = samples.into_iter().peekable();
        if samples.peek().is_some() {
            self.head(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
            samples.for_each(|(labels, value)| self.sample(name, &labels, value));
        }
    }
}

pub(super) fn render(snapshot: &Snapshot) -> String {
    let mut page = Page { party: snapshot.party.to_string(), text: String::new() };
    let plain = |value: u64| (String::new(), value);
    let info =
        format!(",network=\"{}\",version=\"{}\"", snapshot.network, env!("CARGO_PKG_VERSION"));
    page.family("info", "The network's id and Arma's version.", [(info, 1)]);
    page.family("uptime_seconds", "Since the process started.", [plain(snapshot.uptime_ns)]);
    page.family("resident_bytes", "The process's memory.", snapshot.resident_bytes.map(plain));
    page.family(
        "healthy",
        "1 if /healthz passes.",
        [plain(snapshot.illnesses().is_empty().into())],
    );
    page.family("ready", "1 if /readyz passes.", [plain(snapshot.hindrances().is_empty().into())]);
    page.family(
        "log_lines_dropped_total",
        "Standard error did not take them.",
        [plain(snapshot.dropped_log_lines)],
    );
    cores(&mut page, &snapshot.cores);
    nodes(&mut page, &snapshot.nodes);
    page.text
}

fn cores(page: &mut Page, cores: &[CoreSnapshot]) {
    let label = |core: &CoreSnapshot| format!(",cpu=\"{}\"", core.cpu);
    let running = cores.iter().map(|core| (label(core), core.running_ns));
    page.family("core_cpu_seconds_total", "The executor's time on its CPU.", running);
    let queued = cores.iter().map(|core| (label(core), core.queued_ns));
    page.family("core_queued_seconds_total", "Its time ready to run, with the CPU taken.", queued);
    for name in BTreeSet::from_iter(cores.iter().flat_map(|core| core.counts.keys())) {
        let counts = cores.iter().filter_map(|core| Some((label(core), *core.counts.get(name)?)));
        let help = format!("The core's count of {}.", name.replace('_', " "));
        page.family(&format!("core_{name}_total"), &help, counts);
    }
    let refusals = cores.iter().flat_map(|core| {
        let by_cause = move |(cause, count): (&String, &u64)| {
            (format!("{},cause=\"{cause}\"", label(core)), *count)
        };
        core.refusals.iter().map(by_cause)
    });
    page.family("core_refused_connections_total", "Connections refused or ended.", refusals);
}

fn nodes(page: &mut Page, all: &[NodeSnapshot]) {
    let label = |node: &NodeSnapshot| format!(",cpu=\"{}\",role=\"{}\"", node.cpu, node.role);
    let ready = all.iter().map(|node| (label(node), node.hindrance().is_none().into()));
    page.family("node_ready", "1 if the node is up to date and doing its job.", ready);
    // A total that first showed as 0 would look like a burst.
    let started = |kinds: &'static [Kind]| {
        all.iter().filter(move |node| node.has_started() && kinds.contains(&node.kind))
    };
    for (name, kinds, value, help) in NODE_METRICS {
        page.family(name, help, started(kinds).map(|node| (label(node), value(&node.figures))));
    }
    for (name, kinds, value, help) in ARCHIVE_METRICS {
        let archiving = started(kinds).filter(|node| node.figures.archives > 0);
        page.family(name, help, archiving.map(|node| (label(node), value(&node.figures))));
    }
    let free = all.iter().filter_map(|node| Some((label(node), node.free_disk_bytes?)));
    page.family("disk_free_bytes", "Free on the disk of the node's logs.", free);

    page.head("offences_total", "counter", "What the node has caught a party at.");
    for node in all {
        for (party, offence, count) in &node.offences {
            let labels = format!("{},offender=\"{party}\",offence=\"{offence}\"", label(node));
            page.sample("offences_total", &labels, *count);
        }
    }

    page.head("log_sync_seconds", "histogram", "The time of one write with its sync.");
    for node in started(WITH_LOGS) {
        page.histogram(
            "log_sync_seconds",
            &label(node),
            node.delays.get(&Stage::Write).unwrap_or(&Tallied::default()),
        );
    }
    page.head("stage_seconds", "histogram", "The time that transactions spent in one stage.");
    for node in all {
        for (stage, delays) in node.delays.iter().filter(|(stage, _)| **stage != Stage::Write) {
            page.histogram(
                "stage_seconds",
                &format!("{},stage=\"{}\"", label(node), stage.name()),
                delays,
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::monitor::snapshot::tests::sample;

    #[test]
    fn times_are_in_seconds_and_buckets_add_up() {
        let mut snapshot = sample();
        let writes = Tallied(vec![(100, 2), (400, 1), (6_000_100, 4)]);
        snapshot.nodes[2].delays.insert(Stage::Write, writes);
        let (text, labels) = (render(&snapshot), r#"party="0",cpu="1",role="consenter""#);
        for line in [
            format!("_bucket{{{labels},le=\"0.00025\"}} 2"),
            format!("_bucket{{{labels},le=\"5\"}} 3"),
            format!("_bucket{{{labels},le=\"+Inf\"}} 7"),
            format!("_sum{{{labels}}} 24.001"),
            format!("_count{{{labels}}} 7"),
        ] {
            assert!(text.contains(&format!("\narma_log_sync_seconds{line}\n")), "{line}\n{text}");
        }
    }
}
