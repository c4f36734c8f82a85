//! `arma bench`

mod table;

use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use arma_bench_harness::{
    Error, Faults, Payloads, Plan, Progress, Rate, ScriptedFault, Setting, Target, Throwaway,
};
use arma_wire::units::{Size, parse_duration};
use arma_wire::{NetworkConfig, PartyId, Protocol};
use clap::value_parser;
use indicatif::ProgressBar;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::exit::wrong_usage;
use crate::lines::{Line, Lines};

const EXAMPLE: &str = "\
A transaction counts when it is read back in a verified block. Afterwards every party's ledger is
audited, and the command fails if a transaction was lost, repeated or altered.

Examples:
  arma bench
  arma bench --rate 1000 --signed --tls-clients --json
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
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The size of a transaction, any signature included
    #[arg(long, value_name = "B", default_value = "300")]
    tx_size: Size,
    /// Use this file's lines as payloads, round and round
    #[arg(long, value_name = "FILE", conflicts_with = "tx_size")]
    input: Option<PathBuf>,
    /// Transactions a second, or max [default: max, or 10000 with --chaos]
    #[arg(long, value_name = "max|N")]
    rate: Option<Rate>,
    /// With --rate max, how many transactions are under way [default: follows the rate]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=1 << 32))]
    in_flight: Option<u64>,
    /// How long to measure [default: 10s, after any --fault; 60s with --chaos]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// How long the load runs before that
    #[arg(long, value_name = "D", default_value = "2s", value_parser = parse_duration)]
    warmup: Duration,
    /// Load this running network, in place of a throwaway cluster
    #[arg(long, value_name = "DIR/client", conflicts_with = "ClusterArgs")]
    cluster: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    throwaway: ClusterArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The throwaway cluster")]
struct ClusterArgs {
    /// How many parties
    #[arg(long, value_name = "N", default_value_t = 4)]
    #[arg(value_parser = value_parser!(u8).range(1..=NetworkConfig::MAX_PARTIES as i64))]
    parties: u8,
    /// How many shards [default: what suits this host]
    #[arg(long, value_name = "K")]
    #[arg(value_parser = value_parser!(u16).range(1..=i64::from(NetworkConfig::MAX_SHARDS)))]
    shards: Option<u16>,
    /// How many routers a party has
    #[arg(long, value_name = "R", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..=NetworkConfig::MAX_REPLICAS as i64))]
    routers: u16,
    /// How many assemblers a party has
    #[arg(long, value_name = "A", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..=NetworkConfig::MAX_REPLICAS as i64))]
    assemblers: u16,
    /// The duplicate window, in transactions of a shard
    #[arg(long, value_name = "W", default_value_t = Protocol::default().window)]
    window: u32,
    /// Sign the transactions, before the clock starts
    #[arg(long)]
    signed: bool,
    /// How many client keys sign
    #[arg(long, value_name = "K", default_value_t = 256, requires = "signed")]
    #[arg(value_parser = value_parser!(u16).range(1..=10_000))]
    keys: u16,
    /// Clients connect over TLS, as nodes always do
    #[arg(long)]
    tls_clients: bool,
    /// Run every node in a process of its own
    #[arg(long)]
    split: bool,
    /// Add a setting to every party.toml, such as engine.batch_delay=5ms; may be repeated
    #[arg(long, value_name = "TABLE.KEY=VALUE")]
    set: Vec<Setting>,
    /// Where to make the cluster's folder [default: a temporary folder on a disk]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Keep that folder, with its ledgers and logs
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
    let json = args.json;
    let plan = plan(args)?;
    let interrupt = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, interrupt.clone()).context("cannot handle signals")?;
    }
    let spinner = ProgressBar::new_spinner();
    let outcome = arma_bench_harness::run(&plan, &interrupt, &mut |progress| match progress {
        Progress::Stage(stage) => spinner.set_message(stage.to_owned()),
        Progress::Fault(fault) => {
            let line = format!("{:.1} s: {} {}", fault.at_s, fault.kind, table::victim(fault));
            let _ = spinner.suspend(|| writeln!(io::stderr(), "{line}"));
        }
    });
    spinner.finish_and_clear();
    let report = outcome.map_err(|error| match error {
        Error::Plan(_) => wrong_usage(error),
        other => other.into(),
    })?;
    let mut out = io::stdout().lock();
    let printed = if json {
        writeln!(out, "{}", serde_json::to_string(&report)?)
    } else {
        table::print(&mut out, &report)
    };
    ensure!(report.passed, "the run failed: {}", report.audit.problems.join("; "));
    Ok(printed?)
}

fn plan(args: Args) -> anyhow::Result<Plan> {
    let own = args.throwaway;
    let last_fault = own.fault.iter().map(|fault| fault.at).max().unwrap_or_default();
    let (rate, duration, faults) = match own.chaos {
        true => (Rate::PerSecond(CHAOS_RATE), CHAOS_DURATION, Faults::Chaos(own.faults)),
        false => (Rate::Max, last_fault.saturating_add(DURATION), Faults::Scripted(own.fault)),
    };
    let rate = args.rate.unwrap_or(rate);
    if args.in_flight.is_some() && rate != Rate::Max {
        return Err(wrong_usage("--in-flight goes only with --rate max"));
    }
    let throwaway = Throwaway {
        executable: std::env::current_exe().context("cannot find this program's file")?,
        parties: own.parties,
        shards: own.shards,
        routers: own.routers,
        assemblers: own.assemblers,
        window: own.window,
        keys: own.signed.then_some(own.keys),
        client_tls: own.tls_clients,
        split: own.split,
        settings: own.set,
        dir: own.dir,
        keep: own.keep,
        down: own.down.into_iter().map(PartyId).collect(),
        faults,
    };
    let given =
        args.input.map(|file| read_lines(&file).with_context(|| format!("cannot read {file:?}")));
    Ok(Plan {
        target: args.cluster.map_or(Target::Throwaway(throwaway), Target::Running),
        payloads: given
            .transpose()?
            .map_or(Payloads::Generated(args.tx_size.bytes()), Payloads::Given),
        rate,
        in_flight: args.in_flight.and_then(NonZeroU64::new),
        warmup: args.warmup,
        duration: args.duration.unwrap_or(duration),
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
