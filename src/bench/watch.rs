//! What a benchmark shows while it runs, and how it is interrupted.

use std::io::{self, Write};
use std::sync::atomic::AtomicBool;

use arma_bench_harness::{Error, Latency, Progress};
use indicatif::{HumanCount, ProgressBar};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::table;
use crate::exit::{printable, wrong_usage};
use crate::signals;

/// Runs `work`, which has a cluster to remove if a signal sets its flag.
pub(crate) fn watched<T>(
    work: impl FnOnce(&AtomicBool, &mut dyn FnMut(Progress<'_>)) -> Result<T, Error>,
) -> anyhow::Result<T> {
    let interrupt = signals::flag_for(&[SIGINT, SIGTERM, SIGHUP])?;
    let spinner = ProgressBar::new_spinner();
    let outcome = work(&interrupt, &mut |progress| {
        let line = match progress {
            Progress::Stage(stage) => return spinner.set_message(stage.to_owned()),
            Progress::Line(line) => printable(line),
            Progress::Fault(fault) => {
                format!("{:.1} s: {} {}", fault.at_s, fault.kind, table::victim(fault))
            }
            Progress::Run(number, report) => {
                format!("run {number}: {}", figures(report.tps, report.latency_ms))
            }
            Progress::Point(curve, point) => {
                let (name, figures) = (curve.label(), figures(point.tps, point.latency_ms));
                format!("{name}, {} bytes: {figures}, {}", curve.tx_size, point.verdict())
            }
        };
        let _ = spinner.suspend(|| writeln!(io::stderr(), "{line}"));
    });
    spinner.finish_and_clear();
    outcome.map_err(blamed)
}

/// A plan that cannot be is wrong usage.
pub(crate) fn blamed(error: Error) -> anyhow::Error {
    match error {
        Error::Plan(_) => wrong_usage(error),
        other => other.into(),
    }
}

fn figures(tps: f64, Latency { p50, p99, .. }: Latency) -> String {
    format!("{} tx/s, p50 {p50:.1} ms, p99 {p99:.1} ms", HumanCount(tps.round() as u64))
}
