//! `arma verify --archive`

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use arma_archive::{Archive, Location, Store, Verified};
use arma_party::folder::PartyFolder;
use arma_wire::Network;
use indicatif::{BinaryBytes, ProgressBar};

use crate::exit::{printable, wrong_usage};

/// `place` is the genesis config, or a folder that has it.
pub(super) fn run(place: &Path, url: &str) -> anyhow::Result<()> {
    let location: Location = url.parse().map_err(wrong_usage)?;
    let path = if place.is_dir() { place.join("network.toml") } else { place.to_owned() };
    let bytes = std::fs::read(&path).with_context(|| format!("cannot read {path:?}"))?;
    let genesis = Network::from_toml(&bytes).with_context(|| format!("cannot use {path:?}"))?;
    let recorded = match place.join("party.toml").exists() {
        true => PartyFolder::load(place)?.archived(&location.to_string())?,
        false => None,
    };
    let archive = Archive::open(Store::open(&location)?, Arc::new(genesis))?;
    let spinner = ProgressBar::new_spinner();
    let verified = arma_archive::verify(&archive, |block| {
        spinner.set_message(format!("verifying block {block}"))
    });
    spinner.finish_and_clear();
    let Verified { blocks, head, objects, bytes, transactions, faults } = verified?;

    let last = blocks.as_ref().map(|blocks| *blocks.end()).unwrap_or_default();
    let mut faults = Vec::from_iter(faults.iter().map(ToString::to_string));
    if let Some((block, _)) = recorded.filter(|(block, _)| faults.is_empty() && *block > last) {
        faults.push(format!(
            "the archive lacks blocks {} to {block}, which this party has stored there",
            last.next()
        ));
    }
    if let Some(first) = faults.first() {
        for fault in &faults[1..] {
            writeln!(io::stderr(), "error: {}", printable(fault))?;
        }
        bail!("{first}");
    }
    let mut out = io::stdout().lock();
    writeln!(out, "The archive is intact.\n  objects: {objects}, size: {}", BinaryBytes(bytes))?;
    match blocks.zip(head) {
        Some((blocks, head)) => writeln!(
            out,
            "  blocks {} to {last}, transactions: {transactions}\n  head {head}",
            blocks.start()
        )?,
        None => writeln!(out, "  no blocks")?,
    }
    Ok(())
}
