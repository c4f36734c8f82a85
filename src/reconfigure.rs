//! `arma reconfigure`

mod admin;
mod at_once;
mod by_file;
mod edits;

use std::io::{self, Write};

use self::admin::{Admin, Place};
use crate::exit::printable;

const EXAMPLE: &str = "\
A change needs the admin keys of more than two thirds of the voting parties. Where DIR holds those,
it takes one command. Otherwise one admin proposes it in a file, which the others sign.

Examples:
  arma reconfigure net --add-party
  arma reconfigure net --remove-party 1 --set limits.batch_size=2MiB

  arma reconfigure propose bank --include newco/public.toml --out change.toml
  arma reconfigure sign broker change.toml
  arma reconfigure apply bank change.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE, args_conflicts_with_subcommands = true)]
#[command(subcommand_negates_reqs = true, arg_required_else_help = true)]
pub(crate) struct Args {
    #[command(subcommand)]
    step: Option<Box<Step>>,
    #[command(flatten)]
    place: Option<Place>,
    #[command(flatten)]
    at_once: at_once::Args,
}

#[derive(clap::Subcommand)]
enum Step {
    /// Write a change to a file, for admins to sign
    Propose(by_file::Propose),
    /// Show what a file changes, and add this party's signature to it
    Sign(by_file::Sign),
    /// Send a signed change to the network, and wait until it has applied
    Apply(by_file::Apply),
    /// Print the config in force, in the format of network.toml
    #[command(after_help = "Example:\n  arma reconfigure show net/client >next.toml")]
    Show(Place),
    /// Fetch the configs into a folder, as a new party must before it first runs
    #[command(after_help = "Example:\n  cp network.toml newco/\n  arma reconfigure fetch newco")]
    Fetch(Place),
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    match (args.step.map(|step| *step), args.place) {
        (Some(Step::Propose(args)), _) => by_file::propose(args),
        (Some(Step::Sign(args)), _) => by_file::sign(args),
        (Some(Step::Apply(args)), _) => by_file::apply(args),
        (Some(Step::Show(place)), _) => show(&place),
        (Some(Step::Fetch(place)), _) => fetch(&place),
        (None, Some(place)) => at_once::run(&place, args.at_once),
        (None, None) => Err(crate::exit::wrong_usage("name the network's folder")),
    }
}

fn show(place: &Place) -> anyhow::Result<()> {
    let admin = Admin::open(place)?;
    if let Err(error) = admin.require_answer() {
        tracing::warn!("this is the newest config in the folder, since {error}");
    }
    Ok(io::stdout().write_all(admin.folder.config_text().as_bytes())?)
}

fn fetch(place: &Place) -> anyhow::Result<()> {
    let admin = Admin::open(place)?;
    admin.folder.store()?;
    admin.require_answer()?;
    say(format_args!("{} has config {}.", place.dir.display(), admin.network().config_number()))
}

/// One line of the result, which may quote files and paths.
fn say(line: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(&line.to_string()))?)
}
