//! `arma genesis`

use std::io::{self, Write};
use std::path::PathBuf;

use arma_party::folder::{self, Rules};
use arma_wire::{Network, Protocol};

use crate::counts;
use crate::exit::printable;
use crate::keygen::explain;

const EXAMPLE: &str = "\
The same files and flags give the same network id in any order, so each party can check the result.

Example:
  arma genesis --out network.toml bank/public.toml broker/public.toml trader/public.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The public.toml of each party and client, from `arma keygen`
    #[arg(required = true)]
    public_files: Vec<PathBuf>,
    /// The file to write, which must not exist
    #[arg(long, value_name = "FILE", default_value = "network.toml")]
    out: PathBuf,
    #[command(flatten)]
    rules: RulesArgs,
}

#[derive(clap::Args)]
pub(crate) struct RulesArgs {
    /// Transactions carry no client's signature
    #[arg(long)]
    unsigned: bool,
    /// Clients connect without TLS, so anyone who reaches a node can read the ledger
    #[arg(long)]
    plain_clients: bool,
    /// No transaction is ordered twice within this many of its shard
    #[arg(long, value_name = "W", default_value_t = Protocol::default().window)]
    #[arg(value_parser = counts::window())]
    window: u32,
}

impl From<RulesArgs> for Rules {
    fn from(args: RulesArgs) -> Self {
        Self { signed: !args.unsigned, client_tls: !args.plain_clients, window: args.window }
    }
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let network =
        folder::genesis(&args.out, &args.public_files, args.rules.into()).map_err(explain)?;
    Ok(writeln!(
        io::stdout(),
        "Wrote {}.\n{}\nCopy it into every party's and client's folder, as network.toml.",
        printable(&args.out.to_string_lossy()),
        describe(&network)
    )?)
}

pub(crate) fn describe(network: &Network) -> String {
    let clients = &network.config().clients;
    format!(
        "  network  {}\n  parties  {}, of which {} may be faulty\n  shards   {}\n  \
         clients  {}, {}, {}",
        network.id(),
        network.size(),
        network.faults(),
        network.shards().len(),
        clients.keys.len(),
        if clients.signed { "signing each transaction" } else { "unsigned" },
        if clients.tls { "over TLS" } else { "without TLS" },
    )
}
