//! The `arma` command: argument parsing and printing, a file per subcommand.

mod allocator;
mod backup;
mod bench;
mod check;
mod client_folder;
mod clocks;
mod completions;
mod cores;
mod counts;
mod evidence;
mod exit;
mod fill;
mod genesis;
mod init;
mod inspect;
mod keygen;
mod lines;
mod logging;
mod plan;
mod prove;
mod read;
mod reconfigure;
mod recover;
mod rejoin;
mod run;
mod sessions;
mod signals;
mod status;
mod submit;
#[cfg(test)]
mod tests;
mod top;
mod tune;
mod up;
mod upgrade;
mod verify;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

const GETTING_STARTED: &str = "\
Example:
  arma init net
  arma up net &
  echo hello | arma submit net/client --wait
  arma read net/client

Logs go to standard error. ARMA_LOG sets their level: off, error, warn, info, debug or trace.
ARMA_LOG_FORMAT=json makes each a JSON object.";

#[derive(Parser)]
#[command(name = "arma", version, about, after_help = GETTING_STARTED)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a network: its config, and a folder for each party and for clients
    Init(Box<init::Args>),
    /// Run one party, or some of its roles
    Run(run::Args),
    /// Run every party of a network on this host
    Up(up::Args),
    /// Send transactions, one a line
    Submit(submit::Args),
    /// Print the ordered transactions, from verified blocks
    Read(read::Args),
    /// List a key's sessions, or close one
    Sessions(sessions::Args),
    /// Show which parties are up, and how far each has come
    Status(status::Args),
    /// Add or remove a party, or change keys, addresses or limits
    Reconfigure(reconfigure::Args),
    /// Write or check a proof that a transaction was ordered
    Prove(prove::Args),
    /// Check evidence that a party signed two values
    Evidence(evidence::Args),
    /// Print completions for a shell
    Completions(completions::Args),
    /// Measure throughput and latency, with or without faults, and audit the ledgers
    Bench(Box<bench::Args>),
    /// Check a stopped party's logs and ledger, or an archive
    Verify(verify::Args),
    /// Show a party's logs, headers, batches and term changes
    Inspect(inspect::Args),
    /// Print which CPU runs each of a party's nodes
    Cores(cores::Args),
    /// Check this host, and give a remedy for each finding
    Check(check::Args),
    /// Search core maps and batch settings by measuring
    Tune(tune::Args),
    /// Size a party for a rate
    Plan(plan::Args),
    /// Watch each of a running party's cores
    Top(top::Args),
    /// Let a stopped party that lost its disk take part again
    Rejoin(rejoin::Args),
    /// Fill a new or wiped party's ledger from an archive
    Fill(fill::Args),
    /// Copy a party's folder, also while it runs
    Backup(backup::Args),
    /// Bring back a network of which more than F parties were restored
    Recover(recover::Args),
    /// Turn on time and sessions in a network that release 0.1.0 started
    Upgrade(upgrade::Args),
    /// Make one party's or client's keys, for a network whose members share no secrets
    Keygen(keygen::Args),
    /// Put a network config together from its members' public halves
    Genesis(genesis::Args),
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Init(args) => init::run(*args),
        Command::Run(args) => run::run(args),
        Command::Up(args) => up::run(args),
        Command::Submit(args) => submit::run(args),
        Command::Read(args) => read::run(args),
        Command::Sessions(args) => sessions::run(args),
        Command::Upgrade(args) => upgrade::run(args),
        Command::Status(args) => status::run(args),
        Command::Reconfigure(args) => reconfigure::run(args),
        Command::Prove(args) => prove::run(args),
        Command::Evidence(args) => evidence::run(args),
        Command::Completions(args) => completions::run(args),
        Command::Bench(args) => bench::run(*args),
        Command::Verify(args) => verify::run(args),
        Command::Inspect(args) => inspect::run(args),
        Command::Cores(args) => cores::run(args),
        Command::Check(args) => check::run(args),
        Command::Tune(args) => tune::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Top(args) => top::run(args),
        Command::Rejoin(args) => rejoin::run(args),
        Command::Fill(args) => fill::run(args),
        Command::Backup(args) => backup::run(args),
        Command::Recover(args) => recover::run(args),
        Command::Keygen(args) => keygen::run(args),
        Command::Genesis(args) => genesis::run(args),
    }
}

fn main() -> ExitCode {
    allocator::keep_freed_memory();
    let cli = Cli::parse();
    exit::end_quietly_on_a_closed_pipe();
    let code = exit::report(logging::start().and_then(|()| run(cli.command)));
    arma_engine::QueuedStderr::finish();
    code
}
