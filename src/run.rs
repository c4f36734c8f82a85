//! `arma run`: one party, or some of its roles, in the foreground.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Context;
use arma_engine::folder::PartyFolder;
use arma_engine::runtime::{self, Selector};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::exit::wrong_usage;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  arma run net/party-1
  arma run net/party-1 --only router,batcher:0

SIGTERM or SIGINT stops it cleanly, once all waiting writes are on disk.")]
pub(crate) struct Args {
    /// A party's folder, such as DIR/party-1
    party: PathBuf,
    /// Run just these: router, router:I, batcher, batcher:S, consenter, assembler, assembler:I
    #[arg(long, value_name = "ROLE,...", value_delimiter = ',')]
    only: Vec<Selector>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, stop.clone()).context("cannot handle signals")?;
    }
    let folder = PartyFolder::load(&args.party)?;
    let roles = Selector::select(&args.only, &folder.roles()).map_err(wrong_usage)?;
    Ok(runtime::run(folder, &roles, stop)?)
}
