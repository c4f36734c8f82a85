//! The `arma` command: argument parsing and printing, a file per subcommand.

mod cores;
mod exit;
mod logging;
mod rejoin;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const GETTING_STARTED: &str = "\
Example:
  arma init net
  arma up net &
  echo hello | arma submit net/client --wait
  arma read net/client

Logs go to standard error. ARMA_LOG sets their level: off, error, warn, info, debug or trace.";

#[derive(Parser)]
#[command(name = "arma", version, about, after_help = GETTING_STARTED)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print which CPU runs each of a party's nodes
    Cores(cores::Args),
    /// Let a stopped party that lost its disk take part again
    Rejoin(rejoin::Args),
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Cores(args) => cores::run(args),
        Command::Rejoin(args) => rejoin::run(args),
    }
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    exit::end_quietly_on_a_closed_pipe();
    exit::report(logging::start().and_then(|()| run(cli.command)))
}
