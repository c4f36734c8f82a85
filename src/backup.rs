//! `arma backup`

use std::io::{self, Write};
use std::path::PathBuf;

use arma_party::folder::{BackedUp, PartyFolder};
use indicatif::BinaryBytes;

use crate::exit::printable;

const EXAMPLE: &str = "\
The backup is a party's folder with its keys and its ledger, so keep it as secret as the party's own.
To restore, put it in that folder's place and start it: it rejoins the others. If more than F parties
are restored, see `arma recover`.

Example:
  arma backup net/party-1 /backups/party-1-monday";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The party's folder
    #[arg(value_name = "DIR/party-N")]
    dir: PathBuf,
    /// A folder that does not exist yet
    to: PathBuf,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let folder = PartyFolder::load(&args.dir)?;
    let BackedUp { bytes, block } = folder.back_up(&args.to)?;
    let ledger =
        block.map_or("no block".to_owned(), |block| format!("the ledger up to block {block}"));
    let (party, to, size) = (folder.party(), args.to.display(), BinaryBytes(bytes));
    let report = format!("Copied party {party} to {to}: its keys and {ledger}, {size}.");
    Ok(writeln!(io::stdout(), "{}", printable(&report))?)
}
