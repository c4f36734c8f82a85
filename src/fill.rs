//! `arma fill`

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use arma_archive::{Archive, ArchiveError, Blocks, Location, Store};
use arma_party::folder::{PartyFolder, store_configs};
use arma_party::ledger::Filling;
use arma_wire::BlockNumber;
use indicatif::ProgressBar;

use crate::exit::{printable, wrong_usage};

const EXAMPLE: &str = "\
Every block is verified before it is written. The party then fetches only the newest blocks from the
others. A party that has voted before also needs `arma rejoin`.

Example:
  arma fill net/party-3 --archive s3://ledgers/net
  arma rejoin net/party-3
  arma run net/party-3";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// A stopped party's folder, with no ledger
    #[arg(value_name = "DIR/party-N")]
    dir: PathBuf,
    /// file:///some/folder or s3://bucket/prefix [default: archive.url in party.toml]
    #[arg(long, value_name = "URL")]
    archive: Option<String>,
    /// The first block to keep [default: all that engine.ledger_size allows]
    #[arg(long, value_name = "BLOCK")]
    from: Option<u64>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let mut folder = PartyFolder::load(&args.dir)?;
    arma_fabric::attach(&mut folder)?;
    let url = args.archive.as_ref().or(folder.archive().url.as_ref());
    let url =
        url.ok_or_else(|| wrong_usage("party.toml has no archive.url, so pass --archive URL"))?;
    let location: Location = url.parse().map_err(wrong_usage)?;
    let archive = Archive::open(Store::open(&location)?, folder.network().clone())?;
    let (first, last) =
        (archive.first_block()?, archive.last_block()?.context("the archive has no block yet")?);
    // The ledger starts after the first block that is written, unless that is block 1.
    let from = match (args.from, folder.settings().ledger_size) {
        (Some(from), _) => BlockNumber(from).minus(1).max(first),
        (None, Some(size)) => start_within(&archive, (first, last), size.0)?,
        (None, None) => first,
    };
    ensure!(from <= last, "the archive ends at block {last}");

    let (mut filling, mut blocks) = (Filling::start(&folder)?, Blocks::new(archive, from));
    let bar = ProgressBar::new(last.since(from));
    let outcome = loop {
        match blocks.read(|_| true) {
            Ok(Some(block)) => {
                if block.certified.header.change.is_some() || block.number() == from {
                    store_configs(folder.dir(), blocks.archive().network())?;
                }
                filling.push(block.certified, &block.batches)?;
                bar.inc(1);
            }
            other => break other.map(drop),
        }
    };
    bar.finish_and_clear();
    store_configs(folder.dir(), blocks.archive().network())?;
    let last = filling.finish()?.map_or(BlockNumber(0), |header| header.number);
    outcome.with_context(|| format!("the ledger is filled only up to block {last}; to try again, empty the party's data folder"))?;
    let (party, first) = (folder.party(), if from.0 > 1 { from.next() } else { from });
    let report = format!(
        "Party {party} has blocks {first} to {last}. If it has voted before, run `arma rejoin {0}`. Start it with `arma run {0}`.",
        args.dir.display()
    );
    Ok(writeln!(io::stdout(), "{}", printable(&report))?)
}

/// The newest block after which the archive has at least `size_bytes`, or else its first.
fn start_within(
    archive: &Archive,
    (mut low, mut high): (BlockNumber, BlockNumber),
    size_bytes: u64,
) -> Result<BlockNumber, ArchiveError> {
    let total_at = |block| {
        let read = Blocks::new(archive.clone(), block).read(|_| false)?;
        Ok::<_, ArchiveError>(read.map_or(0, |block| block.certified.header.total_bytes))
    };
    let wanted = total_at(high)?.saturating_sub(size_bytes);
    while high.since(low) > 1 {
        let middle = low.plus(high.since(low) / 2);
        *(if total_at(middle)? <= wanted { &mut low } else { &mut high }) = middle;
    }
    Ok(low)
}
