//! `arma reconfigure propose`, `sign` and `apply`: a change among admins who share no keys.

use std::path::PathBuf;

use anyhow::ensure;
use arma_wire::Reconfiguration;

use super::admin::{Admin, Consent, Patience, Place, refused};
use super::edits::{EditArgs, explain};
use super::say;

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  arma reconfigure propose bank --include newco/public.toml --out change.toml")]
pub(super) struct Propose {
    #[command(flatten)]
    place: Place,
    /// The file to write, which must not exist
    #[arg(long, value_name = "FILE", default_value = "change.toml")]
    out: PathBuf,
    #[command(flatten)]
    edits: EditArgs,
}

#[derive(clap::Args)]
#[command(after_help = "\
It needs no connection if the folder has the config that the change replaces.

Example:
  arma reconfigure sign broker change.toml")]
pub(super) struct Sign {
    #[command(flatten)]
    place: Place,
    /// The file from `propose`, which gets the signature
    file: PathBuf,
    #[command(flatten)]
    consent: Consent,
}

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  arma reconfigure apply bank change.toml")]
pub(super) struct Apply {
    #[command(flatten)]
    place: Place,
    /// The signed file
    file: PathBuf,
    /// Copies of it that other admins have signed
    copies: Vec<PathBuf>,
    #[command(flatten)]
    patience: Patience,
}

pub(super) fn propose(args: Propose) -> anyhow::Result<()> {
    let edits = args.edits.into_edits(false)?;
    let admin = Admin::open(&args.place)?;
    let network = admin.network();
    let change = Reconfiguration::new(network, edits.apply(network).map_err(explain)?);
    admin.present(&change)?;
    admin.folder.write_proposal(&args.out, &change)?;
    say(format_args!(
        "Wrote {}. Admins of {} voting parties must sign it, with `arma reconfigure sign`.",
        args.out.display(),
        network.quorum()
    ))
}

pub(super) fn sign(args: Sign) -> anyhow::Result<()> {
    let admin = Admin::open(&args.place)?;
    let (network, keys) = (admin.network(), admin.folder.signers());
    let mut change = admin.folder.read_proposal(&args.file, &[])?;
    admin.present(&change)?;
    ensure!(
        !keys.is_empty(),
        "{} holds no admin key of a voting party; name your party's folder, or the key with --key",
        args.place.dir.display()
    );
    if args.consent.is_given()? {
        keys.into_iter().for_each(|key| change.approve(network, key));
        admin.folder.rewrite_proposal(&args.file, &change)?;
    }
    let (signed, needed) = (change.approvers(network).map_err(refused)?.len(), network.quorum());
    let next = if signed < needed { "Pass it on" } else { "Send it with `arma reconfigure apply`" };
    say(format_args!("{signed} of the {needed} parties needed have signed. {next}."))
}

pub(super) fn apply(args: Apply) -> anyhow::Result<()> {
    let mut admin = Admin::open(&args.place)?;
    let change = admin.folder.read_proposal(&args.file, &args.copies)?;
    admin.present(&change)?;
    change.check(admin.network()).map_err(refused)?;
    admin.send(&change, &args.patience)?.map_err(refused)?;
    admin.report_applied(&change)
}
