//! A transaction's path, stage by stage, beside the least that each could take on this host.

use std::io::{self, Write};

use arma_bench_harness::{Floor, Report, Traced};
use arma_roles::node::Stage;

use crate::top::meaning;

pub(super) fn print(out: &mut impl Write, report: &Report, floor: &Floor) -> io::Result<()> {
    writeln!(out, "\nSTAGE         P50 MS   P99 MS    FLOOR")?;
    for Traced { stage, p50_ms, p99_ms } in &report.trace {
        let (name, least) = (stage.name(), floor.of(*stage));
        writeln!(out, "{name:<11} {p50_ms:>8.2} {p99_ms:>8.2} {least:>8.2}  {}", meaning(*stage))?;
    }
    let inside = report.trace.iter().filter(|it| matches!(it.stage, Stage::Check | Stage::Receipt));
    let (whole, links) = (report.latency_ms, floor.of_links());
    let rest = (whole.p50 - inside.map(|it| it.p50_ms).sum::<f64>()).max(0.0);
    writeln!(
        out,
        "{:<11} {rest:>8.2} {:>8} {links:>8.2}  the client and its links: what is left",
        "rest", ""
    )?;
    writeln!(out, "{:<11} {:>8.2} {:>8.2} {:>8.2}", "whole", whole.p50, whole.p99, floor.total_ms)
}
