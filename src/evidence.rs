//! `arma evidence`

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use arma_wire::{Evidence, Network, SignedStep, VoteKind};
use serde_json::json;

const EXAMPLE: &str = "\
A party keeps the evidence that it finds in offences/ within its folder. Checking it takes only the
network.toml that the network started with, and contacts nobody. Exits with 1 if it does not hold.

Example:
  arma evidence net/network.toml net/party-1/offences/party-4-two-values.txt";

/// Above evidence after thousands of changes of config.
const MAX_BYTES: u64 = 256 << 20;

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The network's first config
    #[arg(value_name = "NETWORK.toml")]
    network: PathBuf,
    /// The evidence (- for standard input)
    #[arg(value_name = "FILE")]
    file: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(Args { network, file, json }: Args) -> anyhow::Result<()> {
    let config = fs::read(&network).with_context(|| format!("cannot read {network:?}"))?;
    let genesis = Network::from_toml(&config)
        .map_err(|error| anyhow!("{network:?} is no network.toml: {error}"))?;
    let mut text = Vec::new();
    let read = match file.to_str() {
        Some("-") => io::stdin().take(MAX_BYTES).read_to_end(&mut text),
        _ => File::open(&file).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut text)),
    };
    read.with_context(|| format!("cannot read {file:?}"))?;
    let checked = Evidence::parse(&text).and_then(|it| Ok(it.check(&Arc::new(genesis))?.signed()));
    let [(step, first), (_, second)] =
        checked.with_context(|| format!("{file:?} proves nothing"))?;

    let SignedStep { party, block, round, kind } = step;
    let kind = match kind {
        None => "proposal",
        Some(VoteKind::Prevote) => "prevote",
        Some(VoteKind::Precommit) => "precommit",
    };
    let values = [first, second].map(|value| value.map(|hash| hash.to_string()));
    let mut out = io::stdout().lock();
    if json {
        let proven = json!({ "party": party, "block": block, "round": round, "step": kind, "values": values });
        return Ok(writeln!(out, "{proven}")?);
    }
    writeln!(out, "Party {party} signed two {kind}s in round {round} of block {block}:")?;
    Ok(values
        .iter()
        .try_for_each(|it| writeln!(out, "  {}", it.as_deref().unwrap_or("no value")))?)
}
