//! `arma bench ceiling`

use std::io::{self, Write};
use std::path::PathBuf;

use arma_bench_harness::Floor;
use arma_bench_harness::{Ceiling, CeilingPlan, Resource, Step};
use arma_wire::Protocol;
use arma_wire::units::Size;

use super::numbers::{counted, number, signatures};
use super::watch;
use crate::counts;
use crate::exit::printable;

const EXAMPLE: &str = "\
It sums what a whole cluster on this host, with one reader, cannot avoid doing to a transaction.

Examples:
  arma bench ceiling
  arma bench ceiling --tx-size 3500 --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// How many parties
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = counts::parties())]
    parties: u8,
    /// The size of a transaction, any signature included
    #[arg(long, value_name = "B", default_value = "300")]
    tx_size: Size,
    /// Each party verifies a signature on each transaction
    #[arg(long)]
    signed: bool,
    /// How many client keys sign
    #[arg(long, value_name = "K", default_value_t = 256, requires = "signed")]
    #[arg(value_parser = counts::client_keys())]
    keys: u16,
    /// Payloads come in the longest runs of sessions, over TLS
    #[arg(long, conflicts_with = "signed")]
    sessions: bool,
    /// A folder on the disk to measure [default: a temporary folder on a disk]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let plan = CeilingPlan {
        parties: args.parties,
        tx_size: args.tx_size.bytes(),
        keys: (args.signed || args.sessions).then_some(args.keys),
        sessions: args.sessions,
        window: Protocol::default().window,
        dir: args.dir,
    };
    let ceiling = arma_bench_harness::ceiling(&plan).map_err(watch::blamed)?;
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&ceiling)?)?);
    }
    Ok(print(&mut out, &ceiling)?)
}

fn print(out: &mut impl Write, ceiling: &Ceiling) -> io::Result<()> {
    let Ceiling { limits, settings, .. } = ceiling;
    let parties = counted(settings.parties.into(), "party", "parties");
    let signed = signatures(settings.keys.map(usize::from));
    writeln!(out, "{:<14}{parties} and a reader, all on this host", "Cluster")?;
    writeln!(out, "{:<14}{} bytes, {signed}", "Transactions", settings.tx_size)?;
    writeln!(out, "{:<14}{}\n", "Host", printable(&ceiling.host.to_string()))?;

    writeln!(out, "STEP           NS EACH  TIMES   NS IN ALL")?;
    for Step { name, ns, times, total_ns, why, .. } in &ceiling.steps {
        writeln!(
            out,
            "{name:<14}{:>8}  {times:>5}  {:>10}  {why}",
            number(*ns),
            number(*total_ns)
        )?;
    }
    writeln!(out, "{:<31}{:>10}\n", "a transaction", number(limits.cpu_ns_per_tx))?;

    writeln!(out, "{:<14}{} tx/s", "CPU", number(limits.cpu_tps))?;
    let (tps, bandwidth) = (number(limits.disk_tps), number(limits.disk_bytes_per_s / 1e6));
    writeln!(out, "{:<14}{tps} tx/s, at {bandwidth} MB/s", "Disk")?;
    if let Some(tps) = limits.signature_tps {
        writeln!(out, "{:<14}{} tx/s, if the CPUs did nothing else", "Signatures", number(tps))?;
    }
    let resource = match limits.limited_by {
        Resource::Cpu => "the CPU",
        Resource::Disk => "the disk's bandwidth",
        Resource::Signatures => "signatures",
    };
    writeln!(out, "{:<14}{} tx/s, set by {resource}", "Ceiling", number(limits.ceiling_tps))?;
    let outlined = number(limits.outlined_tps);
    writeln!(out, "{:<14}{outlined} tx/s, if no batch is sent whole", "With outlines")?;
    let Floor { total_ms, sync_ms, hop_ms, sign_ms, verify_ms, .. } = ceiling.latency_floor;
    writeln!(
        out,
        "{:<14}{total_ms:.2} ms for a lone transaction, with a core for each node",
        "Latency floor"
    )?;
    writeln!(
        out,
        "{:<14}a sync takes {sync_ms:.3} ms, a hop {hop_ms:.3}, signing {sign_ms:.3} and verifying {verify_ms:.3}",
        ""
    )?;
    ceiling.notes.iter().try_for_each(|note| writeln!(out, "{:<14}{note}", ""))
}
