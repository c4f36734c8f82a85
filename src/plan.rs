//! `arma plan`

use std::io::{self, Write};
use std::time::Duration;

use arma_bench_harness::{Bound, PLANNED_LOAD, Rate, RoleNeed, Sizing, SizingPlan};
use arma_wire::units::{Size, parse_duration};

use crate::bench::numbers::{counted, number};
use crate::bench::setup::SetupArgs;
use crate::bench::watch::watched;
use crate::counts;
use crate::exit::printable;

const EXAMPLE: &str = "\
It measures what each role costs in a short run of a throwaway cluster on this host, and scales that
to the rate. The result is a model.

Examples:
  arma plan --rate 1000000
  arma plan --rate 200000 --tx-size 3500 --parties 7 --signed --tls-clients";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The transactions a second that the network is to order
    #[arg(long, value_name = "N", value_parser = parse_rate)]
    rate: u64,
    /// The size of a transaction, any signature included
    #[arg(long, value_name = "B", default_value = "300")]
    tx_size: Size,
    /// How many parties the network has
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = counts::parties())]
    parties: u8,
    /// How long to measure the costs
    #[arg(long, value_name = "D", default_value = "8s", value_parser = parse_duration)]
    duration: Duration,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Send through sessions, signed and over TLS
    #[arg(long, conflicts_with = "keys")]
    sessions: bool,
    #[command(flatten)]
    setup: SetupArgs,
}

/// As `arma bench` takes it, but for `max`.
fn parse_rate(text: &str) -> Result<u64, &'static str> {
    match text.parse() {
        Ok(Rate::PerSecond(rate)) => Ok(rate.get()),
        _ => Err("it must be a number from 1 to a billion, such as 1000000"),
    }
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let plan = SizingPlan {
        cluster: args.setup.throwaway(args.parties, None)?.with_sessions(args.sessions),
        rate: args.rate,
        tx_size: args.tx_size.bytes(),
        duration: args.duration,
    };
    let sizing = watched(|interrupt, show| arma_bench_harness::size(&plan, interrupt, show))?;
    let mut out = io::stdout().lock();
    match args.json {
        true => Ok(writeln!(out, "{}", serde_json::to_string(&sizing)?)?),
        false => Ok(print(&mut out, &sizing)?),
    }
}

fn print(out: &mut impl Write, sizing: &Sizing) -> io::Result<()> {
    let Sizing { needs, costs, tx_size, .. } = sizing;
    let (rate, parties) = (sizing.rate as f64, counted(sizing.parties.into(), "party", "parties"));
    let signed = if sizing.signed { "signed" } else { "unsigned" };
    writeln!(
        out,
        "For {} tx/s of {tx_size} bytes, {signed}, each of {parties} needs:\n",
        number(rate)
    )?;

    let each = |ns: f64| format!("{} µs", number(ns / 1e3));
    let measured = [
        format!("{} a transaction", each(costs.router_ns)),
        format!("{} as primary, {} as secondary", each(costs.primary_ns), each(costs.secondary_ns)),
        format!(
            "{} a decision, {:.0} times a second",
            each(costs.decision_ns),
            costs.decisions_per_s
        ),
        format!("{} with one reader", each(costs.assembler_ns)),
    ];
    writeln!(out, "ROLE        CORES    BUSY  MEASURED COST")?;
    for (RoleNeed { role, cores, busy }, cost) in needs.roles.iter().zip(measured) {
        writeln!(out, "{role:<12}{cores:>5}{:>8}  {cost}", number(*busy))?;
    }
    let load = 100.0 * PLANNED_LOAD;
    writeln!(
        out,
        "{:<12}{:>5}{:10}planned to be {load:.0}% busy at most\n",
        "in all", needs.cores, ""
    )?;

    let (written, daily) = (needs.disk_bytes_per_s / 1e6, needs.disk_bytes_per_s * 86_400.0 / 1e9);
    writeln!(out, "{:<12}{} MB/s with syncs; {} GB a day", "Disk", number(written), number(daily))?;
    let [received, sent] =
        [needs.received_bytes_per_s, needs.sent_bytes_per_s].map(|bytes| number(bytes * 8.0 / 1e6));
    writeln!(out, "{:<12}{received} Mbit/s in and {sent} out, with one reader\n", "Network")?;

    writeln!(out, "{:<12}{}", "This host", printable(&sizing.host.to_string()))?;
    if let Some(Bound { resource, tps }) = sizing.party_bounds.first() {
        let verdict = if rate <= *tps * PLANNED_LOAD { "enough" } else { "not enough" };
        writeln!(
            out,
            "{:<12}{} tx/s at most with the host to itself: {verdict}",
            "One party",
            number(*tps)
        )?;
        writeln!(out, "{:<12}the first bottleneck is {resource}", "")?;
    }
    if let Some(Bound { resource, tps }) = sizing.cluster_bounds.first() {
        let tps = number(*tps);
        writeln!(
            out,
            "{:<12}{tps} tx/s here with the load, as in `arma bench`; set by {resource}",
            "All parties"
        )?;
    }
    sizing.notes.iter().try_for_each(|note| writeln!(out, "\n{note}"))
}
