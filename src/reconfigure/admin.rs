//! What all forms of `reconfigure` share: a folder that is up to date, and what is shown and asked.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use arma_client::Client;
use arma_party::folder::change::{AdminFolder, Forecast, check_advisable, difference};
use arma_wire::units::parse_duration;
use arma_wire::{ChangeError, Network, PartyId, Reconfiguration};

use super::say;
use crate::exit::printable;

/// How long a silent party is waited for before it counts as down.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(super) struct Place {
    /// The folder of a whole network, of a party or of a client
    pub(super) dir: PathBuf,
    /// An admin key that is kept outside the folder
    #[arg(long, value_name = "FILE")]
    key: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub(super) struct Consent {
    /// Do not ask before signing; nobody is asked unless standard input is a terminal
    #[arg(long, short)]
    yes: bool,
    /// Show the change, and sign nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
pub(super) struct Patience {
    /// How long to wait for the change to apply
    #[arg(long, value_name = "D", default_value = "30s", value_parser = parse_duration)]
    timeout: Duration,
}

pub(super) struct Admin {
    pub(super) folder: AdminFolder,
    /// The parties that are up and voting, or why none answered.
    live: Result<Vec<PartyId>, String>,
}

impl Admin {
    /// Asks the parties for later configs. It also opens if none answers.
    pub(super) fn open(place: &Place) -> anyhow::Result<Self> {
        let mut folder = AdminFolder::open(&place.dir, &place.key)?;
        let status = loop {
            let client = client_of(&folder)?;
            let status = client.status(STATUS_TIMEOUT);
            folder.adopt(client.newest());
            // The key that was dialled with may have been retired by what it learnt.
            if folder.caller()?.public() == client.key().public() {
                break status;
            }
        };
        let live = status.map_err(|error| error.to_string()).and_then(|status| {
            let first = &status.parties[0];
            match &first.answer {
                Err(why) if status.parties.iter().all(|party| party.answer.is_err()) => {
                    Err(format!("no party answers (party {}: {why})", first.id))
                }
                _ => {
                    let voting = status
                        .parties
                        .iter()
                        .filter(|it| it.answer.as_ref().is_ok_and(|it| it.voting));
                    Ok(voting.map(|party| party.id).collect())
                }
            }
        });
        Ok(Self { folder, live })
    }

    pub(super) fn network(&self) -> &Arc<Network> {
        self.folder.network()
    }

    pub(super) fn require_answer(&self) -> anyhow::Result<()> {
        self.live.as_ref().map(drop).map_err(|why| anyhow!("{why}"))
    }

    /// Shows all that would change, or fails if it cannot apply however many sign.
    pub(super) fn present(&self, change: &Reconfiguration) -> anyhow::Result<()> {
        let network = self.network();
        match change.check(network) {
            Ok(()) | Err(ChangeError::TooFewApprovals { .. }) => {}
            Err(refusal) => return Err(refused(refusal)),
        }
        check_advisable(network, &change.config).map_err(refused)?;
        let (id, base) = (change.id(), change.base);
        say(format_args!(
            "Change {id:.16} of network {:.16}, replacing config {base}:",
            network.id()
        ))?;
        for line in difference(network.config(), &change.config) {
            say(format_args!("  {line}"))?;
        }
        let forecast = Forecast::new(network, &change.config, self.live.as_deref().ok())?;
        say(forecast.summary)?;
        for warning in forecast.warnings {
            writeln!(io::stderr(), "warning: {}", printable(&warning))?;
        }
        Ok(())
    }

    /// Sends a signed change, and waits. The folder then has the newest config, in any case.
    pub(super) fn send(
        &mut self,
        change: &Reconfiguration,
        patience: &Patience,
    ) -> anyhow::Result<Result<(), ChangeError>> {
        let client = client_of(&self.folder)?;
        let outcome = client.reconfigure(change, patience.timeout);
        self.folder.adopt(client.newest());
        if let Err(error) = self.folder.store() {
            tracing::warn!("{error}");
        }
        Ok(outcome?)
    }

    pub(super) fn report_applied(&self, change: &Reconfiguration) -> anyhow::Result<()> {
        let number = change.base.next();
        let block = self.network().at(number).map(Network::since).unwrap_or_default();
        say(format_args!("Applied: config {number} is in force after block {block}."))
    }
}

impl Consent {
    /// Whether to sign what was shown.
    pub(super) fn is_given(&self) -> anyhow::Result<bool> {
        if self.dry_run || self.yes || !io::stdin().is_terminal() {
            return Ok(!self.dry_run);
        }
        write!(io::stderr(), "Sign this change? [y/N] ")?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        ensure!(
            ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()),
            "nothing was signed"
        );
        Ok(true)
    }
}

fn client_of(folder: &AdminFolder) -> anyhow::Result<Client> {
    Ok(Client::new(folder.network().clone(), folder.caller()?.clone()))
}

pub(super) fn refused(refusal: ChangeError) -> anyhow::Error {
    match refusal {
        ChangeError::UnknownBase { base, current } => anyhow!(
            "the change replaces config {base}, and this folder has only config {current}; run \
             this where a party answers, or copy a party's configs/ into the folder"
        ),
        other => anyhow!("the change is refused: {other}"),
    }
}
