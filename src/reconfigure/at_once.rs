//! `arma reconfigure DIR`: a whole change, where one folder holds enough admin keys.

use std::path::PathBuf;

use anyhow::ensure;
use arma_party::folder::Host;
use arma_party::folder::change::Placement;
use arma_wire::{ChangeError, Reconfiguration};
use clap::{ArgAction, value_parser};

use super::admin::{Admin, Consent, Patience, Place, refused};
use super::edits::{EditArgs, explain};
use super::say;
use crate::exit::wrong_usage;
use crate::keygen;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    patience: Patience,
    /// Make DIR/party-N with the next free number, and add it; repeat the flag for several
    #[arg(long, action = ArgAction::Count, help_heading = "What changes")]
    add_party: u8,
    /// The host of each new party [default: this machine, if the others are on it]
    #[arg(long, value_name = "H,...", value_delimiter = ',', requires = "add_party")]
    host: Vec<Host>,
    /// The first new party's first port [default: the next free one on its host]
    #[arg(long, value_name = "P", value_parser = value_parser!(u16).range(1..))]
    #[arg(requires = "add_party")]
    base_port: Option<u16>,
    #[command(flatten)]
    edits: EditArgs,
}

pub(super) fn run(place: &Place, args: Args) -> anyhow::Result<()> {
    let count = usize::from(args.add_party);
    let mut edits = args.edits.into_edits(count > 0)?;
    if !args.host.is_empty() && args.host.len() != count {
        return Err(wrong_usage("name one --host for each --add-party"));
    }
    let mut admin = Admin::open(place)?;
    let late = admin.folder.admit_newcomers()?;
    announce(&late)?;
    if count > 0 && !late.is_empty() {
        return say("An earlier --add-party has applied after all, so nothing more was changed.");
    }

    let mut newcomers = Vec::new();
    for at in 0..count {
        let base_port = args.base_port.filter(|_| at == 0);
        let placement = Placement { host: args.host.get(at).cloned(), base_port };
        let newcomer = admin.folder.newcomer(&placement, &edits.add_parties);
        let newcomer = newcomer.map_err(keygen::explain)?;
        edits.add_parties.push(newcomer.party().clone());
        newcomers.push(newcomer);
    }
    let before = admin.network().clone();
    let mut change = Reconfiguration::new(&before, edits.apply(&before).map_err(explain)?);
    admin.present(&change)?;
    let (held, needed) = (admin.folder.signers().len(), before.quorum());
    ensure!(
        held >= needed,
        "{} holds the admin keys of {held} of the voting parties, and a change needs {needed}; \
         name more with --key, or use `arma reconfigure propose`",
        place.dir.display()
    );
    if !args.consent.is_given()? {
        return Ok(());
    }

    newcomers.iter_mut().try_for_each(|newcomer| newcomer.reserve())?;
    loop {
        for key in admin.folder.signers() {
            change.approve(admin.network(), key);
        }
        match admin.send(&change, &args.patience)? {
            Ok(()) => break,
            // Only a learner's gaining its vote has come between, which the forecast has covered.
            Err(ChangeError::StaleBase { .. }) if admin.network().config() == before.config() => {
                change = Reconfiguration::new(admin.network(), change.config);
            }
            Err(refusal) => return Err(refused(refusal)),
        }
    }
    let admitted = admin.folder.admit_newcomers()?;
    admin.report_applied(&change)?;
    announce(&admitted)
}

fn announce(folders: &[PathBuf]) -> anyhow::Result<()> {
    folders.iter().try_for_each(|dir| {
        say(format_args!(
            "Wrote {0}. A running `arma up` starts it; otherwise use `arma run {0}`.\n\
             It votes once it has caught up.",
            dir.display()
        ))
    })
}
