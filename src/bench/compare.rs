//! `arma bench compare`

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use arma_bench_harness::{Compared, Comparison, Results};

use super::numbers::{number, spread};
use crate::exit::printable;

const EXAMPLE: &str = "\
B is better or worse only if each of its runs is, and both sides have at least four.

Example:
  arma bench --runs 5 --json > a.json
  arma bench --runs 5 --json --set engine.batch_delay=5ms > b.json
  arma bench compare a.json b.json";

const LARGEST_FILE_BYTES: u64 = 64 << 20;

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// What `arma bench --json` printed: the base
    #[arg(value_name = "A.json")]
    a: PathBuf,
    /// The same, for what is compared with it
    #[arg(value_name = "B.json")]
    b: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let load = |file: &Path| read(file).with_context(|| format!("cannot read {file:?}"));
    let comparison = Comparison::of(&load(&args.a)?, &load(&args.b)?);
    for warning in &comparison.warnings {
        let _ = writeln!(io::stderr(), "warning: {}", printable(warning).replace('\n', "\\n"));
    }
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&comparison)?)?);
    }
    let head = ["", "A", "B", "B / A", "B IS"].map(str::to_owned);
    let rows = Vec::from_iter([head].into_iter().chain(comparison.figures.iter().map(row)));
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    for row in &rows {
        let cells = row.iter().enumerate();
        let cells = cells.map(|(at, cell)| format!("{cell:<0$}  ", width(at).unwrap_or(0)));
        writeln!(out, "{}", String::from_iter(cells).trim_end())?;
    }
    if comparison.figures.iter().all(|figure| figure.verdict.is_none()) {
        let least = Compared::LEAST_RUNS;
        writeln!(out, "\nTo tell a change from noise, measure both with --runs {least} or more.")?;
    }
    Ok(())
}

fn read(file: &Path) -> anyhow::Result<Results> {
    let mut bytes = Vec::new();
    File::open(file)?.take(LARGEST_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= LARGEST_FILE_BYTES, "it is too large for a benchmark's result");
    Results::parse(&bytes).map_err(|why| anyhow!(why))
}

fn row(compared: &Compared) -> [String; 5] {
    let Compared { figure, a, b, ratio, ratio_range, verdict } = *compared;
    let mut ratio = ratio.map_or("-".into(), number);
    if let Some([least, most]) = ratio_range.filter(|_| a.count > 1 || b.count > 1) {
        ratio += &format!(" ({} to {})", number(least), number(most));
    }
    let verdict =
        verdict.map_or("-", |said| if said == "overlaps" { "within noise" } else { said });
    [figure.label.into(), spread(a), spread(b), ratio, verdict.into()]
}
