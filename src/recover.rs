//! `arma recover`

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::ensure;
use arma_party::folder::PartyFolder;
use arma_party::ledger::PartyData;
use arma_wire::PartyId;

use crate::exit::{printable, wrong_usage};

const EXAMPLE: &str = "\
For a network in which more than F parties have lost their journals, so that `arma rejoin` cannot
help. Stop all parties, restore those that need it, run this on every voting party and each of its hosts,
and start them. They go on from the longest ledger that any of them has.

Blocks beyond that ledger are lost, though clients may have receipts for them, and their numbers
are used again.

Examples:
  arma recover net/party-1
  arma recover net/party-1 --without 4";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The party's folder
    #[arg(value_name = "DIR/party-N")]
    dir: PathBuf,
    /// Do not wait for these parties. Their data must never be used again
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    without: Vec<u16>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let folder = PartyFolder::load(&args.dir)?;
    let (party, network, without) =
        (folder.party(), folder.network(), Vec::from_iter(args.without.into_iter().map(PartyId)));
    ensure!(
        network.is_voter(party),
        "party {party} has no vote, so a recovery does not ask for its ledger; remove its data folder, \
         and run `arma rejoin` on it once the voting parties are back"
    );
    if let Some(wrong) = without.iter().find(|it| **it == party || !network.is_voter(**it)) {
        return Err(wrong_usage(format!(
            "--without names party {wrong}, which is no other voting party of this network"
        )));
    }
    let (left, quorum) =
        (network.parties().filter(|it| !without.contains(it)).count(), network.quorum());
    ensure!(
        left >= quorum,
        "that leaves {left} parties, and ordering takes {quorum}; start some of the others with their keys and no data"
    );

    let mut report = String::new();
    if let Some(aside) = folder.recover(&without)? {
        report += &format!("Moved the old journal to {}.\n", aside.display());
    }
    let data = PartyData::open(&folder).ok();
    let last = data.as_ref().and_then(|data| Some(*data.ledger(None).ok()??.blocks()?.end()));
    report += &last.map_or(format!("Party {party} has no ledger here.\n"), |last| {
        format!("The ledger of party {party} ends at block {last}.\n")
    });
    if last.unwrap_or_default() < network.since() {
        let (config, block) = (network.config_number(), network.since());
        report += &format!(
            "Config {config} began after block {block}. Unless another party's ledger has that block, \
             restore each party's whole folder, with configs/ and keys/, from before it.\n"
        );
    }
    for party in &without {
        report += &format!(
            "Party {party} must never run on its old data. Remove that, and use `arma rejoin` there.\n"
        );
    }
    report += &format!(
        "Run this on each other voting party that takes part, and then start this one with `arma run {}`.\n\
         The network goes on from the longest ledger. Any later block is lost, even one with receipts.",
        args.dir.display()
    );
    Ok(writeln!(io::stdout(), "{}", printable(&report))?)
}
