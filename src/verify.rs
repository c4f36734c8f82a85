//! `arma verify`

mod archive;

use std::io::{self, Write};
use std::path::PathBuf;

use arma_party::folder::PartyFolder;
use arma_party::ledger::{LedgerSummary, Progress, Verified, verify};
use indicatif::{BinaryBytes, ProgressBar};

use crate::exit::printable;

const EXAMPLE: &str = "\
Checks the checksums of every log, then each assembler's chain, certificates and batches.
Exits with 1 and names the first fault, if there is one. Changes nothing.

With --archive it checks every object of that archive instead, from the genesis config alone. The
folder may then be a client's or a running party's, or network.toml itself.

Examples:
  arma verify net/party-1
  arma verify net/network.toml --archive s3://ledgers/net";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// A stopped party's folder
    #[arg(value_name = "DIR/party-N")]
    party: PathBuf,
    /// Check this archive: file:///some/folder or s3://bucket/prefix
    #[arg(long, value_name = "URL")]
    archive: Option<String>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    if let Some(url) = &args.archive {
        return archive::run(&args.party, url);
    }
    let folder = PartyFolder::load(&args.party)?;
    let spinner = ProgressBar::new_spinner();
    let verified = verify(&folder, |progress| {
        spinner.set_message(match progress {
            Progress::Log(dir) => printable(&format!("checking {}", dir.display())),
            Progress::Block { number, last } => format!("verifying block {number} of {last}"),
        });
    });
    spinner.finish_and_clear();
    let Verified { logs, files, bytes, ledgers, remarks } = verified?;

    let mut out = io::stdout().lock();
    writeln!(out, "Party {} is intact.", folder.party())?;
    writeln!(out, "  logs: {logs}, files: {files}, size: {}", BinaryBytes(bytes))?;
    for LedgerSummary { assembler, blocks, batches, transactions, head } in &ledgers {
        let Some((first, last)) = blocks.clone().map(|blocks| blocks.into_inner()) else {
            writeln!(out, "  {assembler}: no blocks")?;
            continue;
        };
        writeln!(
            out,
            "  {assembler}: blocks {first} to {last}, batches: {batches}, transactions: \
             {transactions}\n  {assembler}: head {head}"
        )?;
    }
    if ledgers.is_empty() {
        writeln!(out, "  No assembler keeps its ledger here, so only checksums were checked.")?;
    }
    for remark in remarks {
        writeln!(out, "  Note: {remark}.")?;
    }
    Ok(())
}
