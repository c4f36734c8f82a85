//! `arma prove`

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use arma_client::Error;
use arma_client::{Inclusion, Proof};
use serde_json::json;

use crate::client_folder::ClientFolder;
use crate::exit::wrong_usage;
use crate::read::advise;
use crate::read::{Start, parse_start};

const EXAMPLE: &str = "\
A proof is one line of text. Checking it takes only the network.toml that the network started with.
The check prints what is proven as JSON, and exits with 1 if the proof does not hold.

Examples:
  arma prove net/client 'sell 10' >proof.txt
  arma prove --check net/network.toml proof.txt";

/// Above a proof of the largest transaction, after thousands of changes of config.
const MAX_PROOF_BYTES: u64 = 256 << 20;

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
#[command(override_usage = "arma prove [OPTIONS] <DIR/client> <PAYLOAD>\n       \
                            arma prove --check <NETWORK.toml> <PROOF>")]
pub(crate) struct Args {
    /// The client's folder, or with --check the network's first config
    #[arg(value_name = "DIR/client")]
    place: PathBuf,
    /// All of a transaction's payload, or with --check the proof's file (- for standard input)
    #[arg(value_name = "PAYLOAD")]
    subject: OsString,
    /// Check a proof, without contacting anyone
    #[arg(long, conflicts_with_all = ["key", "from", "hex", "archive"])]
    check: bool,
    /// The payload is given in hex digits
    #[arg(long)]
    hex: bool,
    /// The block at which the search starts; the first match is proven
    #[arg(long, value_name = "BLOCK|oldest", default_value = "oldest", value_parser = parse_start)]
    from: Start,
    /// Take what the parties have dropped from here: file:///some/folder or s3://bucket/prefix
    #[arg(long, value_name = "URL")]
    archive: Option<String>,
    /// The client's key [default: client.key in the folder]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    if args.check {
        return check(&args.place, args.subject.as_ref());
    }
    let mut payload = args.subject.into_vec();
    if args.hex {
        payload = hex::decode(payload.trim_ascii())
            .map_err(|_| wrong_usage("with --hex the payload is an even number of hex digits"))?;
    }
    let client = ClientFolder { dir: args.place, key: args.key }
        .open_with_archive(args.archive.as_deref())?;
    let (mut reader, mut first) = (client.reader(args.from.options())?, None);
    loop {
        let block = match reader.next() {
            None => break,
            // Pruning has overtaken the search, which goes on in what is still kept.
            Some(Err(Error::Gone { first, .. })) if matches!(args.from, Start::Oldest) => {
                reader = client.reader(args.from.options().starting_at(first))?;
                continue;
            }
            Some(block) => block.map_err(advise)?,
        };
        first.get_or_insert(block.number());
        if let Some(found) = block.transactions().find(|it| it.payload() == payload) {
            return Ok(writeln!(io::stdout(), "{}", found.prove())?);
        }
    }
    let first = first.unwrap_or(reader.cursor());
    let older = if first.0 > 1 { ", and for an older one pass --archive or --from" } else { "" };
    bail!(
        "no transaction from block {first} on has this payload; give all of it, as `arma read` prints it{older}"
    )
}

fn check(network_toml: &Path, proof: &Path) -> anyhow::Result<()> {
    let mut text = Vec::new();
    let read = match proof.to_str() {
        Some("-") => io::stdin().take(MAX_PROOF_BYTES).read_to_end(&mut text),
        _ => File::open(proof).and_then(|file| file.take(MAX_PROOF_BYTES).read_to_end(&mut text)),
    };
    read.with_context(|| format!("cannot read {proof:?}"))?;
    let Inclusion { position, payload, signer, session, number, time, .. } =
        Proof::parse(text)?.check(network_toml)?;
    let mut proven = json!({ "block": position.block, "index": position.index, "signer": signer });
    if let Some(time) = time {
        proven["time"] = arma_wire::Timestamp::from(time).to_string().into();
    }
    if let Some((session, number)) = session.zip(number) {
        (proven["session"], proven["number"]) = (session.into(), number.into());
    }
    match String::from_utf8(payload) {
        Ok(text) => proven["payload"] = text.into(),
        Err(error) => proven["hex"] = hex::encode(error.as_bytes()).into(),
    }
    Ok(writeln!(io::stdout(), "{proven}")?)
}
