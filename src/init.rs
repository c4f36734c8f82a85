//! `arma init`

use std::io::{self, Write};
use std::path::PathBuf;

use arma_engine::folder::{self, Host, Sites};
use arma_wire::NetworkConfig;
use clap::value_parser;

use crate::exit::{printable, wrong_usage};
use crate::genesis::{RulesArgs, describe};
use crate::keygen::{ShapeArgs, explain};

const EXAMPLE: &str = "\
DIR gets network.toml, a folder for each party and one for clients. Each folder works when copied
elsewhere. Parties that must not see each other's keys use `arma keygen` and `arma genesis`.

Examples:
  arma init net
  arma init wide --shards 8 --hosts a.example,b.example,10.0.0.3,fd00::4";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// Where to write; nothing in it is overwritten
    dir: PathBuf,
    /// How many parties; 3F+1 of them tolerate F faulty ones
    #[arg(long, value_name = "N", default_value_t = 4)]
    #[arg(value_parser = value_parser!(u8).range(1..=NetworkConfig::MAX_PARTIES as i64))]
    parties: u8,
    /// A name or an IP address for each party [default: loopback]
    #[arg(long, value_name = "H,...", value_delimiter = ',')]
    hosts: Vec<Host>,
    #[command(flatten)]
    shape: ShapeArgs,
    /// How many client keys
    #[arg(long, value_name = "K", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..=10_000))]
    clients: u16,
    #[command(flatten)]
    rules: RulesArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let Args { dir, parties, hosts, shape, clients, rules } = args;
    let shown = printable(&dir.to_string_lossy());
    let (sites, next_step) = match hosts.len() {
        0 => (Sites::Loopback(parties), format!("Start it with `arma up {shown}`.")),
        count if count == usize::from(parties) => (
            Sites::Hosts(hosts),
            format!("Copy each {shown}/party-N to its host, and start it there with `arma run`."),
        ),
        count => {
            return Err(wrong_usage(format!(
                "--hosts names {count}, and there are {parties} parties; name one host for each \
                 (a host may repeat), or pass --parties {count}"
            )));
        }
    };
    let network =
        folder::init(&dir, sites, shape.into(), rules.into(), clients).map_err(explain)?;
    Ok(writeln!(io::stdout(), "Wrote {shown}.\n{}\n{next_step}", describe(&network))?)
}
