//! A party's activity as lines of at most 80 columns.

use arma_engine::monitor::StageDelay;
use arma_engine::monitor::{Activity, CoreUse, Kind, Limit, NodeUse};
use arma_roles::node::Stage;

use crate::exit::printable;

pub(super) const HEADING: &str =
    "CPU ROLE         BUSY                  TX/S    QUEUE PUSHBACK  SYNC MS  TERM";
const STAGE_HEADING: &str = "    STAGE          P50 MS   P99 MS   MAX MS";
const BAR_CELLS: usize = 10;

pub(super) struct View {
    pub(super) title: String,
    pub(super) bottleneck: String,
    pub(super) is_limited: bool,
    pub(super) rows: Vec<Row>,
}

pub(super) struct Row {
    pub(super) text: String,
    pub(super) is_core: bool,
}

impl View {
    /// `roles` are all that the party has.
    pub(super) fn of(activity: &Activity, roles: &[String], troubles: &[String]) -> Self {
        let of_kind = |kind| activity.nodes().filter(move |node| node.kind == kind);
        let ordered =
            [Kind::Consenter, Kind::Assembler].into_iter().find_map(|it| of_kind(it).next());
        let pace = ordered.map_or(String::new(), |node| {
            format!("   {} tx/s in {:.0} blocks/s", short(node.tps), node.blocks_per_s)
        });
        let block = activity.nodes().map(|node| node.block).max().unwrap_or(0);
        let state = if activity.hindrances.is_empty() { "ready" } else { "NOT READY" };

        let mut rows = Vec::new();
        let mut add = |text: String, is_core| rows.push(Row { text: printable(&text), is_core });
        for core in &activity.cores {
            add(core_row(core), true);
            core.nodes.iter().for_each(|node| add(node_row(node, activity), false));
            core.verifies.then(|| add("    verifier".to_owned(), false));
        }
        for (at, delay) in activity.stages.iter().enumerate() {
            if at == 0 {
                add(STAGE_HEADING.to_owned(), true);
            }
            let StageDelay { stage, p50_ms, p99_ms, max_ms, .. } = delay;
            add(
                format!(
                    "    {:<12} {p50_ms:>8.2} {p99_ms:>8.2} {max_ms:>8.2}  {}",
                    stage.name(),
                    meaning(*stage)
                ),
                false,
            );
        }
        let unseen = roles.iter().filter(|role| activity.nodes().all(|node| node.role != **role));
        let unseen = Vec::from_iter(unseen.map(String::as_str));
        let elsewhere = unseen.chunks(5).map(|some| format!("Not seen here: {}", some.join(" ")));
        let remarks =
            activity.hindrances.iter().skip(1).chain(&activity.warnings).chain(troubles).cloned();
        elsewhere.chain(remarks).for_each(|remark| add(remark, false));
        Self {
            title: format!("Party {}   {state}   block {block}{pace}", activity.party),
            bottleneck: printable(&format!("Bottleneck: {}", activity.bottleneck.words)),
            is_limited: activity.bottleneck.limit != Limit::None,
            rows,
        }
    }
}

pub(crate) fn meaning(stage: Stage) -> &'static str {
    match stage {
        Stage::Check => "in the router",
        Stage::Admit => "until the pool has room",
        Stage::Batch => "until a batch holds it",
        Stage::Sync => "until that is on disk",
        Stage::Order => "until its block is decided",
        Stage::Receipt => "those four together",
        Stage::Decide => "the part of order in consensus",
        Stage::Assemble => "then until readers have it",
        Stage::Write => "one write to any log",
    }
}

fn core_row(core: &CoreUse) -> String {
    let (received, sent) = (short(core.received_bytes_per_s), short(core.sent_bytes_per_s));
    let (busy, queued) = (gauge(core.busy, core.queued), 100.0 * core.queued);
    format!(
        "{:>3} {:<12} {busy} {queued:>3.0}% preempted, {received}B/s in, {sent}B/s out",
        core.cpu, "all"
    )
}

fn node_row(node: &NodeUse, activity: &Activity) -> String {
    let queue = match node.waiting_bytes {
        0 => format!("{} msg", short(node.waiting_messages as f64)),
        bytes => format!("{}B", short(bytes as f64)),
    };
    let sync = node.sync_ms.map_or("-".to_owned(), |ms| format!("{ms:.1}"));
    let term = node.term.zip(node.primary).map_or(String::new(), |(term, primary)| {
        match primary == activity.party {
            true => format!("{term} leads"),
            false => format!("{term} (p{primary})"),
        }
    });
    let (role, busy, tps) = (&node.role, gauge(node.busy, 0.0), short(node.tps));
    let pushback = 100.0 * node.pushback;
    let row =
        format!("    {role:<12} {busy} {tps:>10} {queue:>8} {pushback:>7.0}% {sync:>8}  {term}");
    row.trim_end().to_owned()
}

/// A percentage and its bar, which goes on more faintly for the time spent waiting for the CPU.
fn gauge(busy: f64, queued: f64) -> String {
    let cells = |part: f64| ((part * BAR_CELLS as f64).round() as usize).min(BAR_CELLS);
    let bar =
        "█".repeat(cells(busy)) + &"▒".repeat(cells(busy + queued).saturating_sub(cells(busy)));
    format!("{:>3.0}% {bar:·<BAR_CELLS$}", 100.0 * busy)
}

/// At most five characters.
fn short(value: f64) -> String {
    let units = [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter();
    match units.map(|(size, unit)| (value / size, unit)).find(|(scaled, _)| *scaled >= 0.9995) {
        None => format!("{value:.0}"),
        Some((scaled @ ..9.995, unit)) => format!("{scaled:.2}{unit}"),
        Some((scaled @ ..99.95, unit)) => format!("{scaled:.1}{unit}"),
        Some((scaled, unit)) => format!("{scaled:.0}{unit}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_keeps_three_digits_however_it_rounds() {
        let figures = [0.0, 999.4, 999.6, 27_340.0, 99_960.0, 999_700.0, 2.5e9].map(short);
        assert_eq!(figures, ["0", "999", "1.00k", "27.3k", "100k", "1.00M", "2.50G"]);
    }
}
