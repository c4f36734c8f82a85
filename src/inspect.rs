//! `arma inspect`

mod json;
mod text;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, bail};
use arma_party::folder::PartyFolder;
use arma_party::ledger::{Ledger, PartyData};
use arma_roles::node::LogId;
use arma_wire::{BlockNumber, Height, Role, ShardId};

const EXAMPLE: &str = "\
Shows the logs, a summary of the headers, and who complained about which term and why.
Changes nothing. It checks no certificate; `arma verify` does.

Examples:
  arma inspect net/party-1
  arma inspect net/party-1 --block 1
  arma inspect net/party-1 --shard 0 --height 1 --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// A party's folder
    #[arg(value_name = "DIR/party-N")]
    party: PathBuf,
    /// Show one block: its header, certificate, batches and term changes
    #[arg(long, value_name = "N", conflicts_with_all = ["shard", "height"])]
    block: Option<u64>,
    /// Show one batch of this shard, with its transactions
    #[arg(long, value_name = "S", requires = "height")]
    shard: Option<u16>,
    /// That batch's height
    #[arg(long, value_name = "H", requires = "shard")]
    height: Option<u64>,
    /// Whose ledger to read [default: the first on this host]
    #[arg(long, value_name = "A")]
    assembler: Option<u16>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let folder = PartyFolder::load(&args.party)?;
    let (data, network) = (PartyData::open(&folder)?, folder.network());
    let ledger = data.ledger(args.assembler.map(Role::Assembler))?;
    if let (Some(index), None) = (args.assembler, &ledger) {
        bail!("assembler:{index} keeps no ledger in {}", folder.data_dir().display());
    }

    let (view, print): (_, text::Printer) = if let Some(block) = args.block {
        let ledger = ledger.context("no assembler keeps its ledger on this host")?;
        check_held(&ledger, BlockNumber(block))?;
        (json::block(&ledger, BlockNumber(block), network)?, text::block)
    } else if let Some((shard, height)) = args.shard.map(ShardId).zip(args.height.map(Height)) {
        let log = match ledger.filter(|_| args.assembler.is_some()) {
            Some(ledger) => ledger.batch_log(shard),
            None => data.logs().iter().find(|log| log.id() == LogId::Batches(shard)),
        };
        let log = log.with_context(|| format!("this host has no log of shard {shard}"))?;
        (json::batch(log, height, network)?, text::batch)
    } else {
        (json::overview(&folder, &data, ledger.as_ref())?, text::overview)
    };

    let mut out = io::BufWriter::new(io::stdout().lock());
    if args.json { writeln!(out, "{view}") } else { print(&mut out, &view) }?;
    Ok(out.flush()?)
}

fn check_held(ledger: &Ledger, block: BlockNumber) -> anyhow::Result<()> {
    match ledger.blocks() {
        Some(held) if held.contains(&block) => Ok(()),
        Some(held) => bail!(
            "there is no block {block} here; the ledger holds blocks {} to {}",
            held.start(),
            held.end()
        ),
        None => bail!("there is no block {block} here; the ledger is empty"),
    }
}
