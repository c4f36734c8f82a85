//! `arma upgrade`

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use arma_client::{Client, PartyHealth, PartyId};
use arma_party::folder::PartyFolder;
use arma_party::folder::change::AdminFolder;

const EXAMPLE: &str = "\
For a network that release 0.1.0 started. Run it once every party runs this release, on the host of
one party's consenter. The party may be running. From then on blocks have a time, clients may open
sessions, and no party can go back to release 0.1.0.

Example:
  arma upgrade net/party-1";

const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The party's folder, with its admin key
    #[arg(value_name = "DIR/party-N")]
    dir: PathBuf,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (folder, admin) = (PartyFolder::load(&args.dir)?, AdminFolder::open(&args.dir, &[])?);
    let client =
        Client::new(admin.network().clone(), admin.caller()?.clone()).refreshed(TIMEOUT)?;
    let members = Vec::from_iter(client.network().members());
    let answers = client.health(&members, TIMEOUT)?;
    let listed = |answer: Option<&PartyHealth>| {
        let parties = members.iter().filter(|party| answers.get(party) == answer);
        Vec::from_iter(parties.map(PartyId::to_string)).join(", ")
    };
    let (old, silent) = (listed(Some(&PartyHealth::Old)), listed(None));
    ensure!(
        old.is_empty(),
        "these parties still run release 0.1.0: {old}; restart them with this release first"
    );
    folder.upgrade()?;
    let mut out = io::stdout().lock();
    writeln!(
        out,
        "Party {} is upgraded. Its next block gives the network time and sessions.",
        folder.party()
    )?;
    if !silent.is_empty() {
        writeln!(
            out,
            "These parties gave no answer, and must come back with this release: {silent}."
        )?;
    }
    Ok(())
}
