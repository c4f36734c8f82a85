//! `arma tune`

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use arma_bench_harness::{Trial, TunePlan, Tuning};
use arma_party::folder::PartyFolder;
use arma_tuning::Topology;
use arma_wire::units::{Size, parse_duration};

use crate::bench::numbers::{counted, number, spread};
use crate::bench::setup::SetupArgs;
use crate::bench::watch::watched;
use crate::counts;
use crate::exit::{printable, wrong_usage};

const EXAMPLE: &str = "\
Each run is a throwaway cluster, so no real ledger or key is touched. With a party's folder the
search starts from its settings and its network's shape; without, from the flags.

Examples:
  arma tune --budget 1m --signed
  arma tune net/party-1 --budget 3m --p99 50ms --write";

/// What a party's folder settles.
const SHAPE: [&str; 8] =
    ["parties", "shards", "routers", "assemblers", "window", "signed", "keys", "tls_clients"];

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The party to tune
    #[arg(value_name = "DIR/party-N", conflicts_with_all = SHAPE)]
    party: Option<PathBuf>,
    /// How long to search
    #[arg(long, value_name = "D", default_value = "3m", value_parser = parse_duration)]
    budget: Duration,
    /// Count only the rate at which 99% of transactions take at most this long
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    p99: Option<Duration>,
    /// The size of a transaction, any signature included
    #[arg(long, value_name = "B", default_value = "300")]
    tx_size: Size,
    /// Put the winner in party.toml; shards and routers then stay as network.toml has them
    #[arg(long, requires = "party")]
    write: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// How many parties share this host
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = counts::parties())]
    parties: u8,
    /// How many shards to start from [default: what suits this host]
    #[arg(long, value_name = "K", value_parser = counts::shards())]
    shards: Option<u16>,
    /// Send through sessions, signed and over TLS
    #[arg(long, conflicts_with = "keys")]
    sessions: bool,
    #[command(flatten)]
    setup: SetupArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    if args.budget.is_zero() || args.p99.is_some_and(|limit| limit.is_zero()) {
        return Err(wrong_usage("--budget and --p99 must be more than 0"));
    }
    let mut plan = TunePlan {
        cluster: args.setup.throwaway(args.parties, args.shards)?.with_sessions(args.sessions),
        party: None,
        tx_size: args.tx_size.bytes(),
        budget: args.budget,
        p99_limit: args.p99,
        keep_shape: args.write,
    };
    if let Some(dir) = &args.party {
        let folder = PartyFolder::load(dir)?;
        folder.core_map(&folder.roles(), &Topology::of_this_host()?)?;
        plan.model_on(folder);
    }
    let tuning = watched(|interrupt, show| arma_bench_harness::tune(&plan, interrupt, show))?;
    let (winner, mut out) = (&tuning.trials[0], io::stdout().lock());
    let printed = match args.json {
        true => writeln!(out, "{}", serde_json::to_string(&tuning)?),
        false => print(&mut out, &tuning),
    };
    ensure!(
        winner.qualifies,
        "no setting had good runs within the limit; the nearest had a p99 of {} ms, so raise --p99 \
         or --budget",
        number(winner.p99_ms.median)
    );
    if let Some(folder) = plan.party.filter(|_| args.write) {
        let old = folder.retune(&winner.candidate.engine(), &tuning.cores)?;
        tracing::info!(
            "wrote party.toml, which counts from the next start; the old one is {old:?}"
        );
    }
    Ok(printed?)
}

fn print(out: &mut impl Write, tuning: &Tuning) -> io::Result<()> {
    let Tuning { trials, tx_size, seconds, interval_s, .. } = tuning;
    let runs = counted(trials.iter().map(|trial| trial.runs.len()).sum(), "run", "runs");
    let parties = counted(tuning.parties.into(), "party", "parties");
    let signed = if tuning.signed { "signed" } else { "unsigned" };
    writeln!(
        out,
        "{parties}, {tx_size} bytes, {signed}: {runs} of {interval_s:.1} s in {seconds:.0} s\n"
    )?;
    writeln!(out, "    {:<34}{:>6}  RUNS  SETTING", "TX/S (RANGE)", "P99 MS")?;
    let winner = &trials[0];
    for (place, trial) in (1..).zip(trials) {
        let Trial { candidate, tps, p99_ms, .. } = trial;
        let marks = [
            (trial.is_start, " [start]"),
            (tps.min == 0.0, " [failed]"),
            (tps.min > 0.0 && !trial.qualifies, " [over the limit]"),
            (place > 1 && trial.qualifies && tps.max >= winner.tps.min, " [within noise]"),
        ];
        let marks = String::from_iter(marks.iter().filter(|it| it.0).map(|it| it.1));
        let (rate, p99) = (spread(*tps), number(p99_ms.median));
        writeln!(out, "{place:>2}  {rate:<34}{p99:>6}  {:>4}  {candidate}{marks}", tps.count)?;
    }
    writeln!(out)?;
    if winner.qualifies {
        print_winner(out, tuning)?;
    }
    tuning.notes.iter().try_for_each(|note| writeln!(out, "{}", printable(note)))
}

fn print_winner(out: &mut impl Write, Tuning { trials, cores, .. }: &Tuning) -> io::Result<()> {
    let Trial { candidate, tps, runs, .. } = &trials[0];
    match trials.iter().find(|trial| trial.is_start) {
        _ if trials.len() == 1 => writeln!(out, "No other setting was tried. Raise --budget.")?,
        _ if trials[0].is_start => writeln!(out, "Nothing beat the start.")?,
        Some(start) if start.qualifies => {
            let ratio = tps.median / start.tps.median;
            writeln!(out, "The winner runs {ratio:.2} times as fast as the start.")?;
        }
        _ => {}
    }
    if trials.iter().any(|trial| trial.tps.min == 0.0) {
        writeln!(out, "A slow setting can fail just because its runs are short. Raise --budget.")?;
    }
    if tps.count == 1 {
        writeln!(out, "It ran only once, so its noise is not known. Raise --budget.")?;
    }
    if let Some(count) = candidate.in_flight {
        writeln!(
            out,
            "It keeps the limit while clients have about {count} transactions under way."
        )?;
    } else if let Some(run) = runs.last().filter(|run| !run.remark.is_empty()) {
        writeln!(out, "What holds it back, in {}", printable(&run.remark))?;
    }
    writeln!(out, "\n# arma init --shards {} --routers {}", candidate.shards, candidate.routers)?;
    for (table, entries) in [("engine", &candidate.engine()), ("cores", cores)] {
        writeln!(out, "[{table}]")?;
        entries.iter().try_for_each(|(key, value)| writeln!(out, "{key} = {value:?}"))?;
    }
    writeln!(out)
}
