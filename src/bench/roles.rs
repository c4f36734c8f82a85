//! `arma bench roles`

use std::io::{self, Write};

use arma_bench_harness::{RoleCost, Roles, RolesPlan};
use arma_wire::Protocol;
use arma_wire::units::Size;
use clap::value_parser;
use indicatif::{HumanCount, ProgressBar};

use super::numbers::{counted, number, spread};
use super::watch;
use crate::counts;
use crate::exit::{printable, wrong_usage};

const EXAMPLE: &str = "\
Four parties are run in memory, and what each node was given is recorded. A fresh node then gets
that input alone on a pinned core, with no sockets and no disk.

Examples:
  arma bench roles
  arma bench roles --tx-size 3500 --json";

const VOLUMES: std::ops::RangeInclusive<Size> = Size::kib(64)..=Size::mib(2048);

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The size of a transaction, any signature included
    #[arg(long, value_name = "B", default_value = "300")]
    tx_size: Size,
    /// How many client keys sign for the signed router
    #[arg(long, value_name = "K", default_value_t = 256, value_parser = counts::client_keys())]
    keys: u16,
    /// The duplicate window, which is filled before the clock starts
    #[arg(long, value_name = "W", default_value_t = Protocol::default().window)]
    #[arg(value_parser = value_parser!(u32).range(10_000..=20_000_000))]
    window: u32,
    /// The size of all the timed transactions; memory holds them twice
    #[arg(long, value_name = "SIZE", default_value = "256MiB")]
    volume: Size,
    /// How often to time each
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = value_parser!(u16).range(1..=1000))]
    runs: u16,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let Args { tx_size, keys, window, volume, runs, json } = args;
    if !VOLUMES.contains(&volume) {
        let (least, most) = (VOLUMES.start(), VOLUMES.end());
        return Err(wrong_usage(format!("--volume must be {least} to {most}")));
    }
    let plan =
        RolesPlan { tx_size: tx_size.bytes(), keys, window, volume_bytes: volume.bytes(), runs };
    let spinner = ProgressBar::new_spinner();
    let roles = arma_bench_harness::roles(&plan, &mut |stage| {
        spinner.set_message(format!("measuring {stage}"));
    });
    spinner.finish_and_clear();
    let (roles, mut out) = (roles.map_err(watch::blamed)?, io::stdout().lock());
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&roles)?)?);
    }
    Ok(print(&mut out, &roles)?)
}

fn print(out: &mut impl Write, roles: &Roles) -> io::Result<()> {
    let RolesPlan { tx_size, keys, window, runs, .. } = roles.settings;
    let (window, keys) = (HumanCount(window.into()), counted(keys.into(), "key", "keys"));
    writeln!(out, "{:<15}{tx_size} bytes, a window of {window}, {keys} where signed", "Input")?;
    writeln!(out, "{:<15}{}", "Host", printable(&roles.host.to_string()))?;
    writeln!(out, "{:<15}the median of {}\n", "Figures", counted(runs.into(), "run", "runs"))?;

    writeln!(out, "ROLE           UNIT               A SECOND  NS EACH")?;
    for RoleCost { role, unit, ns, per_second, .. } in &roles.roles {
        writeln!(out, "{role:<15}{unit:<12}{:>15}  {}", number(*per_second), spread(*ns))?;
    }
    writeln!(out)?;
    for (name, counted) in ["Consensus", ""].into_iter().zip(roles.consensus_bytes) {
        let [bytes, batch] = [counted.bytes_per_batch, counted.batch_bytes].map(HumanCount);
        writeln!(out, "{name:<15}{bytes} bytes of messages for a batch of {batch} bytes")?;
    }
    if let Some(cores) = roles.two_cores {
        writeln!(out, "\nA party's routers and batchers, for two shards:")?;
        writeln!(out, "{:<15}{} tx/s", "One core", spread(cores.one_core_tps))?;
        writeln!(out, "{:<15}{} tx/s", "Two cores", spread(cores.two_cores_tps))?;
        writeln!(out, "{:<15}{}", "Ratio", spread(cores.ratio))?;
    }
    roles.notes.iter().try_for_each(|note| writeln!(out, "{:<15}{note}", ""))
}
