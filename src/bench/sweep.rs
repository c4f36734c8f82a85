//! `arma bench sweep`

use std::io::{self, Write};
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use arma_bench_harness::{Curve, SweepPlan};
use arma_wire::units::{Size, parse_duration};
use clap::value_parser;
use indicatif::HumanCount;

use super::setup::SetupArgs;
use super::watch::watched;
use crate::counts;
use crate::exit::printable;

const EXAMPLE: &str = "\
For each combination a closed loop finds the top rate, and open loops follow at fractions of it.
Each point has a fresh cluster and an audit.

Examples:
  arma bench sweep --paper --out paper
  arma bench sweep --shards 1,2,4 --points 3 --out shards";

const PAPER_PARTIES: [u8; 3] = [4, 10, 16];
const PAPER_SIZES: [Size; 2] = [Size(300), Size(3500)];

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The folder for the results
    #[arg(long, value_name = "DIR", default_value = "sweep")]
    out: PathBuf,
    /// The counts of parties
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "4")]
    #[arg(value_parser = counts::parties())]
    parties: Vec<u8>,
    /// The counts of shards [default: what suits this host]
    #[arg(long, value_name = "K,...", value_delimiter = ',', value_parser = counts::shards())]
    shards: Vec<u16>,
    /// The sizes of a transaction, any signature included
    #[arg(long, value_name = "B,...", value_delimiter = ',', default_value = "300")]
    tx_size: Vec<Size>,
    /// The Arma paper's figure: 4, 10 and 16 parties; 300 and 3500 bytes
    #[arg(long, conflicts_with_all = ["parties", "tx_size"])]
    paper: bool,
    /// How many open loops a curve has; two more may follow if the highest is not sustained
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = value_parser!(u8).range(1..=50))]
    points: u8,
    /// Send from this many independent clients, each with its own key, and time their receipts
    #[arg(long, value_name = "C", value_parser = counts::client_keys(), conflicts_with = "keys")]
    clients: Option<u16>,
    /// How long to measure each point
    #[arg(long, value_name = "D", default_value = "5s", value_parser = parse_duration)]
    duration: Duration,
    /// How long the load runs before that
    #[arg(long, value_name = "D", default_value = "2s", value_parser = parse_duration)]
    warmup: Duration,
    /// Print one JSON object, the same as sweep.json
    #[arg(long)]
    json: bool,
    /// Send through sessions, signed and over TLS
    #[arg(long, conflicts_with = "keys")]
    sessions: bool,
    #[command(flatten)]
    setup: SetupArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (parties, sizes) = match args.paper {
        true => (PAPER_PARTIES.into(), PAPER_SIZES.into()),
        false => (args.parties, args.tx_size),
    };
    let plan = SweepPlan {
        cluster: args.setup.throwaway(parties[0], None)?.with_sessions(args.sessions),
        parties: parties.into_iter().collect(),
        shards: args.shards.into_iter().collect(),
        tx_sizes: sizes.into_iter().map(Size::bytes).collect(),
        points: args.points,
        clients: args.clients.and_then(NonZeroU16::new),
        warmup: args.warmup,
        duration: args.duration,
        out: args.out,
    };
    let sweep = watched(|interrupt, show| arma_bench_harness::sweep(&plan, interrupt, show))?;
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&sweep)?)?);
    }
    writeln!(out, "PARTIES  SHARDS   BYTES  TOP SUSTAINED TX/S  CLOSED LOOP TX/S")?;
    for Curve { parties, shards, tx_size, sustained_tps, closed_loop_tps, .. } in &sweep.curves {
        let sustained = sustained_tps.map_or("none".into(), |tps| HumanCount(tps).to_string());
        let closed = HumanCount(closed_loop_tps.round() as u64).to_string();
        writeln!(out, "{parties:>7}  {shards:>6}  {tx_size:>6}  {sustained:>18}  {closed:>16}")?;
    }
    let report = printable(&plan.out.join("report.html").to_string_lossy());
    Ok(writeln!(out, "\nEvery point passed its audit. The plots are in {report}.")?)
}
