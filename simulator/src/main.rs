//! Runs seeds on all cores, and says how to replay those that fail.

use std::cell::Cell;
use std::io::Write;
use std::num::NonZero;
use std::ops::Range;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Instant;
use std::{io, panic, thread};

use arma_simulator::{Summary, run_seed};
use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const COMMAND: &str = "cargo run --release -p arma-simulator --";

/// Runs Arma's state machines under seeded faults, and checks its promises.
#[derive(Parser)]
#[command(after_help = format!("Example:\n  {COMMAND} --seeds 0..10000"))]
struct Args {
    /// The seeds to run, less the last.
    #[arg(long, value_name = "FIRST..END", value_parser = parse_seeds, default_value = "0..1000")]
    seeds: Range<u64>,
    /// Run this seed alone.
    #[arg(long, conflicts_with = "seeds")]
    seed: Option<u64>,
    /// Print the seed's every event, and what its nodes log.
    #[arg(long, requires = "seed")]
    trace: bool,
    /// How many seeds run at once [default: one for each core].
    #[arg(long)]
    jobs: Option<NonZero<usize>>,
}

thread_local! {
    static RUNNING: Cell<u64> = const { Cell::new(0) };
}

fn main() -> ExitCode {
    let args = Args::parse();
    if args.trace {
        let logs =
            tracing_subscriber::fmt().without_time().with_ansi(false).log_internal_errors(false);
        logs.with_max_level(tracing_subscriber::filter::LevelFilter::DEBUG).init();
    }
    // A release build ends at a panic, so the hook is the last chance to name the seed.
    panic::set_hook(Box::new(|panic| report_failure(RUNNING.get(), &panic.to_string())));

    let started = Instant::now();
    let seeds: Mutex<Box<dyn Iterator<Item = u64> + Send>> = Mutex::new(match args.seed {
        Some(seed) => Box::new(std::iter::once(seed)),
        None => Box::new(args.seeds),
    });
    let next_seed = || seeds.lock().ok()?.next();
    let work =
        || std::iter::from_fn(next_seed).map(|seed| run(seed, args.trace)).collect::<Vec<_>>();
    let jobs = args.jobs.or(thread::available_parallelism().ok()).map_or(1, NonZero::get);
    let outcomes: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap_or(vec![None])).collect()
    });

    let passed: Vec<_> = outcomes.iter().flatten().collect();
    let total = |part: fn(&Summary) -> u64| passed.iter().copied().map(part).sum::<u64>();
    print(&format!(
        "{} of {} seeds passed in {:.1?}: {} events, {} blocks, {} transactions, {} term changes, {} config changes in {} seeds",
        passed.len(),
        outcomes.len(),
        started.elapsed(),
        total(|run| run.events),
        total(|run| run.blocks),
        total(|run| run.transactions),
        total(|run| run.term_changes as u64),
        total(|run| run.config_changes),
        total(|run| run.config_changes.min(1)),
    ));
    if passed.len() == outcomes.len() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(seed: u64, traced: bool) -> Option<Summary> {
    RUNNING.set(seed);
    let outcome = panic::catch_unwind(|| run_seed(seed, traced)).ok()?;
    outcome.inspect_err(|reason| report_failure(seed, reason)).ok()
}

fn report_failure(seed: u64, reason: &str) {
    print(&format!("seed {seed} failed: {reason}\n  replay: {COMMAND} --seed {seed} --trace"));
}

/// With stdout closed, the exit code still gives the verdict.
fn print(text: &str) {
    writeln!(io::stdout(), "{text}").ok();
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let range = || {
        text.split_once("..").and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?))
    };
    range()
        .filter(|seeds| !seeds.is_empty())
        .ok_or("write a range that holds a seed, like 0..10000".to_owned())
}
