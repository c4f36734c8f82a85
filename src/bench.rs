//! `arma bench`

mod ceiling;
mod compare;
pub(crate) mod numbers;
mod roles;
pub(crate) mod setup;
mod sweep;
mod table;
mod trace;
pub(crate) mod watch;

use std::fs::File;
use std::io::{self, Write};
use std::num::{NonZeroU16, NonZeroU64};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, bail, ensure};
use arma_bench_harness::Floor;
use arma_bench_harness::{
    Crowd, Faults, Payloads, Plan, Rate, Repeated, ScriptedFault, Surge, Target, Throwaway,
};
use arma_wire::PartyId;
use arma_wire::units::{Size, parse_duration};
use clap::value_parser;

use self::setup::SetupArgs;
use self::watch::watched;
use crate::counts;
use crate::exit::wrong_usage;
use crate::lines::{Line, Lines};

const EXAMPLE: &str = "\
A transaction counts when it is read back in a verified block. Afterwards every party's ledger is
audited, and the command fails if a transaction was lost, repeated or altered.

Examples:
  arma bench
  arma bench --rate 1000 --signed --tls-clients --json
  arma bench --clients 256 --rate 1000 --signed --tls-clients --shards 2
  arma bench --runs 5
  arma bench --rate 50000 --fault kill:1@2s --fault start:1@6s
  arma bench --chaos --faults 20";

const DURATION: Duration = Duration::from_secs(10);
const CHAOS_DURATION: Duration = Duration::from_secs(60);
/// A restarted party can catch up only with a cluster that is not saturated.
const CHAOS_RATE: NonZeroU64 = NonZeroU64::new(10_000).expect("it is not zero");
/// No network takes a longer line. Of a larger file only the start is used.
const LONGEST_LINE_BYTES: usize = 16 << 20;
const MOST_INPUT_BYTES: usize = 256 << 20;

#[derive(clap::Args)]
#[command(after_help = EXAMPLE, args_conflicts_with_subcommands = true)]
pub(crate) struct Args {
    #[command(subcommand)]
    tool: Option<Tool>,
    /// The size of a transaction, any signature included
    #[arg(long, value_name = "B", default_value = "300")]
    tx_size: Size,
    /// Use this file's lines as payloads, round and round
    #[arg(long, value_name = "FILE", conflicts_with = "tx_size")]
    input: Option<PathBuf>,
    /// Transactions a second, or max [default: max, or 10000 with --chaos]
    #[arg(long, value_name = "max|N")]
    rate: Option<Rate>,
    /// Send from this many independent clients, each with its own key, and time their receipts
    #[arg(long, value_name = "C", value_parser = counts::client_keys(), conflicts_with = "keys")]
    clients: Option<u16>,
    /// Send through a session for each client, signed and over TLS, and audit the order too
    #[arg(long, conflicts_with = "keys")]
    sessions: bool,
    /// With --clients, offer this rate for a part of the interval, as in 50000@5s..35s
    #[arg(long, value_name = "N@FROM..TO", requires = "clients")]
    surge: Option<Surge>,
    /// With --rate max, how many transactions are under way [default: follows the rate]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=1 << 32))]
    in_flight: Option<u64>,
    /// How long to measure [default: 10s, after any --fault or --surge; 60s with --chaos]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// How long the load runs before that
    #[arg(long, value_name = "D", default_value = "2s", value_parser = parse_duration)]
    warmup: Duration,
    /// Make the run this many times, and give the median and the range
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1000))]
    runs: Option<u16>,
    /// Load this running network, in place of a throwaway cluster
    #[arg(long, value_name = "DIR/client", conflicts_with_all = ["ClusterArgs", "SetupArgs"])]
    cluster: Option<PathBuf>,
    /// With --cluster, begin at this Unix time or this time in UTC, such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", value_parser = parse_moment, conflicts_with = "runs")]
    start_at: Option<SystemTime>,
    /// Also show each stage of a transaction's path, beside this host's floor for it
    #[arg(long, conflicts_with_all = ["cluster", "json"])]
    trace: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    throwaway: ClusterArgs,
    #[command(flatten)]
    setup: SetupArgs,
}

#[derive(clap::Subcommand)]
enum Tool {
    /// Plot latency against throughput, for several clusters and sizes
    Sweep(sweep::Args),
    /// Measure this host's primitives, and print the limit that they set
    Ceiling(ceiling::Args),
    /// Measure each role alone on one core
    Roles(roles::Args),
    /// Set two results side by side, as ratios with their spread
    Compare(compare::Args),
}

#[derive(clap::Args)]
#[command(next_help_heading = "The throwaway cluster")]
struct ClusterArgs {
    /// How many parties
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = counts::parties())]
    parties: u8,
    /// How many shards [default: what suits this host]
    #[arg(long, value_name = "K", value_parser = counts::shards())]
    shards: Option<u16>,
    /// Keep the cluster's folder, with its ledgers and logs
    #[arg(long)]
    keep: bool,
    /// Kill these parties before the load starts
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    down: Vec<u16>,
    /// Kill, freeze, resume or start a party at a time, as in kill:1@2s; may be repeated
    #[arg(long, value_name = "ACTION:N@TIME", conflicts_with = "chaos")]
    fault: Vec<ScriptedFault>,
    /// Kill, freeze and restart parties at random
    #[arg(long)]
    chaos: bool,
    /// Measure until this many faults have struck
    #[arg(long, value_name = "N", requires = "chaos", conflicts_with = "duration")]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    faults: Option<u32>,
    /// Fixes the choice of faults
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    match args.tool {
        Some(Tool::Sweep(args)) => sweep::run(args),
        Some(Tool::Ceiling(args)) => ceiling::run(args),
        Some(Tool::Roles(args)) => roles::run(args),
        Some(Tool::Compare(args)) => compare::run(args),
        None => measure(args),
    }
}

fn measure(args: Args) -> anyhow::Result<()> {
    let (json, count, is_traced) = (args.json, args.runs, args.trace);
    let plan = plan(args)?;
    let runs = watched(|interrupt, show| match count {
        Some(count) => arma_bench_harness::repeat(&plan, count, interrupt, show),
        None => Ok(vec![arma_bench_harness::run(&plan, interrupt, show)?]),
    })?;
    let repeated = Repeated::of(&runs).context("no run was made")?;
    let (report, mut out) = (repeated.median, io::stdout().lock());
    let printed = match (json, count) {
        (true, Some(_)) => writeln!(out, "{}", serde_json::to_string(&repeated)?),
        (true, None) => writeln!(out, "{}", serde_json::to_string(report)?),
        (false, Some(2..)) if report.passed => {
            table::print(&mut out, report).and_then(|()| table::print_runs(&mut out, &runs))
        }
        (false, _) => table::print(&mut out, report),
    };
    ensure!(report.passed, "the run failed: {}", report.audit.problems.join("; "));
    printed?;
    if let (true, Target::Throwaway(cluster)) = (is_traced, &plan.target) {
        let floor =
            Floor::measure(&cluster.parent(), report.settings.parties, report.settings.signed)?;
        trace::print(&mut out, report, &floor)?;
    }
    Ok(())
}

fn parse_moment(text: &str) -> Result<SystemTime, &'static str> {
    let since_epoch = text.parse().ok().and_then(|secs| Duration::try_from_secs_f64(secs).ok());
    (since_epoch.and_then(|span| UNIX_EPOCH.checked_add(span)))
        .or_else(|| humantime::parse_rfc3339(text).ok())
        .ok_or("write seconds since 1970, or a time in UTC such as 2030-01-31T12:00:00Z")
}

fn plan(args: Args) -> anyhow::Result<Plan> {
    let own = args.throwaway;
    let last_fault = own
        .fault
        .iter()
        .map(|fault| fault.at)
        .chain(args.surge.map(|it| it.to))
        .max()
        .unwrap_or_default();
    let (rate, duration, faults) = match own.chaos {
        true => (Rate::PerSecond(CHAOS_RATE), CHAOS_DURATION, Faults::Chaos(own.faults)),
        false => (Rate::Max, last_fault.saturating_add(DURATION), Faults::Scripted(own.fault)),
    };
    let rate = args.rate.unwrap_or(rate);
    if args.in_flight.is_some() && rate != Rate::Max {
        return Err(wrong_usage("--in-flight goes only with --rate max"));
    }
    let throwaway = Throwaway {
        keep: own.keep,
        down: own.down.into_iter().map(PartyId).collect(),
        faults,
        ..args.setup.throwaway(own.parties, own.shards)?.with_sessions(args.sessions)
    };

    let given =
        args.input.map(|file| read_lines(&file).with_context(|| format!("cannot read {file:?}")));
    Ok(Plan {
        target: args.cluster.map_or(Target::Throwaway(throwaway), Target::Running),
        payloads: given
            .transpose()?
            .map_or(Payloads::Generated(args.tx_size.bytes()), Payloads::Given),
        rate,
        crowd: args
            .clients
            .or(args.sessions.then_some(1))
            .and_then(NonZeroU16::new)
            .map(|clients| Crowd { clients, surge: args.surge, sessions: args.sessions }),
        in_flight: args.in_flight.and_then(NonZeroU64::new),
        warmup: args.warmup,
        duration: args.duration.unwrap_or(duration),
        start_at: args.start_at,
        seed: own.seed,
    })
}

fn read_lines(file: &Path) -> anyhow::Result<Vec<Vec<u8>>> {
    let mut lines = Lines::new(File::open(file)?, LONGEST_LINE_BYTES);
    let (mut payloads, mut total_bytes) = (Vec::new(), 0);
    while let Some(some) = lines.read()?.filter(|_| total_bytes < MOST_INPUT_BYTES) {
        for (number, line) in some {
            let Line::Text(text) = line else {
                bail!("line {number} is too long for a transaction")
            };
            total_bytes += size_of::<Vec<u8>>() + text.len();
            payloads.push(text.to_vec());
        }
    }
    Ok(payloads)
}
