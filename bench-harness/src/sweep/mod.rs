//! Latency against throughput, for several shapes of cluster and sizes of transaction.
//!
//! Each point is a run of its own on a fresh cluster, with its audit. The files are written again
//! after each point, so a sweep that ends early leaves all that it measured.

mod csv;
mod html;
mod plot;
mod search;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fs;
use std::num::{NonZeroU16, NonZeroU64};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use serde::Serialize;

use crate::sample_network::SampleNetwork;
use crate::{
    Audit, Error, Host, Latency, Payloads, Plan, Progress, Rate, Report, Target, Throwaway,
};

const JSON_FILE: &str = "sweep.json";
/// An open loop is sustained if it keeps its schedule, and reads back this part of its rate.
const SUSTAINED: f64 = 0.95;

#[derive(Clone, Debug)]
pub struct SweepPlan {
    /// Every cluster is like this one, but for its parties and shards.
    pub cluster: Throwaway,
    pub parties: BTreeSet<u8>,
    /// If empty, what suits the host.
    pub shards: BTreeSet<u16>,
    pub tx_sizes: BTreeSet<usize>,
    /// How many open loops follow each closed one.
    pub points: u8,
    /// Unset, one client sends in bulk.
    pub clients: Option<NonZeroU16>,
    pub warmup: Duration,
    pub duration: Duration,
    pub out: PathBuf,
}

#[derive(Clone, Debug, Serialize)]
pub struct Sweep {
    /// The version of this format.
    pub(crate) version: u32,
    /// Every point was measured, and passed its audit.
    pub(crate) passed: bool,
    /// Why it ended early.
    pub(crate) problem: Option<String>,
    pub curves: Vec<Curve>,
    /// What was on, in words.
    pub(crate) method: String,
    pub(crate) host: Host,
}

#[derive(Clone, Debug, Serialize)]
pub struct Curve {
    pub parties: u8,
    pub shards: u16,
    pub tx_size: usize,
    pub closed_loop_tps: f64,
    /// The highest rate that an open loop sustained.
    pub sustained_tps: Option<u64>,
    /// The open loops by rising rate, then the closed one.
    pub(crate) points: Vec<Point>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Point {
    /// Unset for the closed loop.
    pub(crate) offered_tps: Option<u64>,
    pub tps: f64,
    pub(crate) sustained: bool,
    pub(crate) passed: bool,
    pub latency_ms: Latency,
    pub(crate) server_cpu_us_per_tx: Option<f64>,
    pub(crate) notes: Vec<String>,
    /// The file of its HdrHistogram interval log.
    pub(crate) latency_log: String,
    /// All that `arma bench --json` would have printed.
    pub(crate) report: serde_json::Value,
}

impl Point {
    pub fn verdict(&self) -> &'static str {
        match self.offered_tps {
            _ if !self.passed => "FAILED",
            None => "closed loop",
            Some(_) if self.sustained => "sustained",
            Some(_) => "not sustained",
        }
    }
}

impl Curve {
    /// Tells it from the other curves of its size.
    pub fn label(&self) -> String {
        let shards = if self.shards == 1 { "shard" } else { "shards" };
        format!("N = {}, {} {shards}", self.parties, self.shards)
    }

    fn add(&mut self, point: Point) {
        self.sustained_tps = self.sustained_tps.max(point.offered_tps.filter(|_| point.sustained));
        self.points.push(point);
        self.points.sort_by_key(|point| point.offered_tps.unwrap_or(u64::MAX));
    }
}

/// Fails at the first point that cannot be run or fails its audit.
pub fn sweep(
    plan: &SweepPlan,
    interrupt: &AtomicBool,
    on_progress: &mut dyn FnMut(Progress<'_>),
) -> Result<Sweep, Error> {
    check(plan)?;
    let host = Host::with_data_in(Some(&plan.cluster.parent()));
    let (method, curves) = (method(plan), Vec::new());
    let sweep = Sweep { version: 1, passed: false, problem: None, curves, method, host };
    let mut sweeper = Sweeper { plan, interrupt, on_progress, sweep };
    let outcome = sweeper.trace_all();
    sweeper.sweep.passed = outcome.is_ok();
    sweeper.sweep.problem = outcome.as_ref().err().map(Error::to_string);
    let saved = if sweeper.sweep.curves.is_empty() { Ok(()) } else { sweeper.save() };
    outcome.and(saved).map(|()| sweeper.sweep)
}

/// Finds now what would otherwise end the sweep after minutes.
fn check(plan: &SweepPlan) -> Result<(), Error> {
    let sample = SampleNetwork::new(1, plan.cluster.keys.map(|_| 1), plan.cluster.window)?;
    plan.tx_sizes.iter().try_for_each(|size| sample.check_size(*size))?;
    let out = &plan.out;
    if out.join(JSON_FILE).exists() {
        return Err(Error::Plan(format!("{out:?} holds a sweep already; pass another --out")));
    }
    let is_writable = fs::create_dir_all(out).and_then(|()| tempfile::tempfile_in(out));
    is_writable.map(drop).map_err(Error::cannot(format!("write to {out:?}")))
}

fn method(plan: &SweepPlan) -> String {
    let cluster = &plan.cluster;
    let keys = cluster.keys.map(|keys| plan.clients.map_or(keys, NonZeroU16::get));
    let crowd = plan.clients.map_or(String::new(), |count| {
        format!(" There are {count} independent clients, and latency runs until a receipt.")
    });
    let signed = keys.map_or("unsigned".into(), |keys| format!("signed by {keys} keys"));
    let links = if cluster.client_tls { "use TLS" } else { "are plain" };
    let set = String::from_iter(cluster.settings.iter().map(|setting| format!(" Set: {setting}.")));
    format!(
        "Each point is a fresh cluster, measured for {:?} after {:?} of warm-up, and audited. All \
         parties and the load share one host. Syncs and TLS between nodes are on. Transactions \
         are {signed}, and client links {links}.{crowd}{set}",
        plan.duration, plan.warmup
    )
}

/// An open loop may fall so far behind that all it sent is ordered only after the interval. That is
/// a rate which is not sustained, and no reason to end the sweep.
fn passes(offered_tps: Option<u64>, problems: &[String]) -> bool {
    problems.iter().all(|problem| offered_tps.is_some() && problem == Audit::NOTHING_READ)
}

struct Sweeper<'a> {
    plan: &'a SweepPlan,
    interrupt: &'a AtomicBool,
    on_progress: &'a mut dyn FnMut(Progress<'_>),
    sweep: Sweep,
}

impl Sweeper<'_> {
    fn trace_all(&mut self) -> Result<(), Error> {
        let plan = self.plan;
        let suited = plan.shards.is_empty().then_some(None);
        for &tx_size in &plan.tx_sizes {
            for &parties in &plan.parties {
                for shards in plan.shards.iter().copied().map(Some).chain(suited) {
                    self.trace(&Throwaway { parties, shards, ..plan.cluster.clone() }, tx_size)?;
                }
            }
        }
        Ok(())
    }

    fn trace(&mut self, cluster: &Throwaway, tx_size: usize) -> Result<(), Error> {
        let mut report = self.run(cluster, tx_size, None)?;
        let at = self.sweep.curves.len();
        self.sweep.curves.push(Curve {
            parties: cluster.parties,
            shards: report.settings.shards,
            tx_size,
            closed_loop_tps: report.tps,
            sustained_tps: None,
            points: Vec::new(),
        });
        loop {
            self.keep(at, &report)?;
            let curve = &self.sweep.curves[at];
            let tried = curve.points.iter().filter_map(|p| Some((p.offered_tps?, p.sustained)));
            let tried = Vec::from_iter(tried);
            match search::next_rate(curve.closed_loop_tps, self.plan.points, &tried) {
                Some(rate) => report = self.run(cluster, tx_size, Some(rate))?,
                None => return Ok(()),
            }
        }
    }

    fn run(
        &mut self,
        cluster: &Throwaway,
        tx_size: usize,
        rate: Option<NonZeroU64>,
    ) -> Result<Report, Error> {
        let plan = Plan {
            target: Target::Throwaway(cluster.clone()),
            payloads: Payloads::Generated(tx_size),
            rate: rate.map_or(Rate::Max, Rate::PerSecond),
            crowd: self.plan.cluster.crowd(self.plan.clients),
            in_flight: None,
            warmup: self.plan.warmup,
            duration: self.plan.duration,
            start_at: None,
            seed: 1,
        };
        let rate = rate.map_or("closed loop".into(), |rate| format!("{rate} tx/s"));
        let name = format!("N = {}, {tx_size} bytes, {rate}", cluster.parties);
        let outcome = crate::run(&plan, self.interrupt, &mut |progress| {
            if let Progress::Stage(stage) = progress {
                (self.on_progress)(Progress::Stage(&format!("{name}: {stage}")));
            }
        });
        outcome.map_err(|error| match error {
            Error::Plan(_) | Error::Interrupted => error,
            other => Error::Cluster(format!("at {name}: {other}")),
        })
    }

    /// Adds a run to a curve and to the files, and then fails if the run did.
    fn keep(&mut self, at: usize, report: &Report) -> Result<(), Error> {
        let curve = &mut self.sweep.curves[at];
        let (Curve { parties, shards, tx_size, .. }, offered) = (&*curve, &report.settings.rate);
        let rate = offered.as_u64().map_or("max".into(), |rate| rate.to_string());
        let latency_log = format!("parties-{parties}-shards-{shards}-size-{tx_size}-{rate}.hlog");
        let name = format!("{}, {tx_size} bytes, rate {rate}", curve.label());
        let is_kept = report.passed && report.schedule.is_some_and(|schedule| schedule.kept);
        let is_read = offered.as_f64().is_some_and(|rate| report.tps >= SUSTAINED * rate);
        let passed = passes(offered.as_u64(), &report.audit.problems);
        let point = Point {
            offered_tps: offered.as_u64(),
            tps: report.tps,
            sustained: is_kept && is_read,
            passed,
            latency_ms: report.latency_ms,
            server_cpu_us_per_tx: report.server_cpu_us_per_tx,
            notes: report.audit.problems.iter().chain(&report.notes).cloned().collect(),
            latency_log: latency_log.clone(),
            report: report.to_json(),
        };
        (self.on_progress)(Progress::Point(curve, &point));
        curve.add(point);
        self.write(&latency_log, &report.latency_log)?;
        self.save()?;
        if passed {
            return Ok(());
        }
        let problems = report.audit.problems.join("; ");
        Err(Error::Cluster(format!("the run at {name} failed: {problems}")))
    }

    fn save(&self) -> Result<(), Error> {
        let json = serde_json::to_string_pretty(&self.sweep).map_err(Error::cannot("make JSON"))?;
        self.write(JSON_FILE, &(json + "\n"))?;
        self.write("sweep.csv", &csv::table(&self.sweep.curves))?;
        let mut plots = Vec::new();
        for curves in self.sweep.curves.chunk_by(|a, b| a.tx_size == b.tx_size) {
            let svg = plot::svg(curves).map_err(Error::cannot("draw a plot"))?;
            self.write(&format!("latency-{}.svg", curves[0].tx_size), &svg)?;
            plots.push((curves, svg));
        }
        self.write("report.html", &html::page(&self.sweep, &plots))
    }

    fn write(&self, name: &str, text: &str) -> Result<(), Error> {
        let path = self.plan.out.join(name);
        fs::write(&path, text).map_err(Error::cannot(format!("write {path:?}")))
    }
}
