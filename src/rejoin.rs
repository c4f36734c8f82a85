//! `arma rejoin`

use std::io::{self, Write};
use std::path::PathBuf;

use arma_party::folder::PartyFolder;

use crate::exit::printable;

const EXAMPLE: &str = "\
A party that has forgotten its votes could contradict them, so it refuses to run. After this
command it runs again: it fetches the ledger from the others, and votes only on blocks that it
cannot have voted on before. Nothing is deleted. Run it on the consenter's host.

Example:
  arma rejoin net/party-3
  arma run net/party-3";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The party's folder
    #[arg(value_name = "DIR/party-N")]
    dir: PathBuf,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let folder = PartyFolder::load(&args.dir)?;
    let mut report = String::new();
    if let Some(aside) = folder.rejoin()? {
        report += &format!("Moved the old journal to {}.\n", aside.display());
    }
    report += &format!(
        "Party {} may rejoin. Start it with `arma run {}`.\n\
         `arma status` shows it as not voting until it has caught up.",
        folder.party(),
        args.dir.display()
    );
    Ok(writeln!(io::stdout(), "{}", printable(&report))?)
}
