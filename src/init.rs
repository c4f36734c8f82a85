//! `arma init`

mod fabric;

use std::io::{self, Write};
use std::path::PathBuf;

use arma_party::folder::{self, Extension, Host, Rules, Sites};

use self::fabric::FabricArgs;
use crate::counts;
use crate::exit::{printable, wrong_usage};
use crate::genesis::{RulesArgs, describe};
use crate::keygen::{ShapeArgs, explain};

const EXAMPLE: &str = "\
DIR gets network.toml, a folder for each party and one for clients. Each folder works when copied
elsewhere. Parties that must not see each other's keys use `arma keygen` and `arma genesis`.

Examples:
  arma init net
  arma init wide --cores 64 --hosts a.example,b.example,10.0.0.3,fd00::4
  arma init net --fabric shop.block --fabric-msp o1/msp,o2/msp,o3/msp,o4/msp";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// Where to write; nothing in it is overwritten
    dir: PathBuf,
    /// How many parties; 3F+1 of them tolerate F faulty ones [default: 4]
    #[arg(long, value_name = "N", value_parser = counts::parties())]
    parties: Option<u8>,
    /// A name or an IP address for each party [default: loopback]
    #[arg(long, value_name = "H,...", value_delimiter = ',')]
    hosts: Vec<Host>,
    #[command(flatten)]
    shape: ShapeArgs,
    /// How many client keys
    #[arg(long, value_name = "K", default_value_t = 1, value_parser = counts::client_keys())]
    clients: u16,
    #[command(flatten)]
    rules: RulesArgs,
    #[command(flatten)]
    fabric: FabricArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let Args { dir, parties, hosts, shape, clients, rules, fabric } = args;
    let rules = Rules::from(rules);
    let fabric = fabric.read(rules.client_tls)?;
    let consenters =
        fabric.as_ref().map(|fabric| u8::try_from(fabric.parties()).unwrap_or(u8::MAX));
    let parties = parties.or(consenters).unwrap_or(4);
    if consenters.is_some_and(|consenters| consenters != parties) {
        return Err(wrong_usage(
            "each of the genesis block's consenters is a party; drop --parties",
        ));
    }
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
    let extension = fabric.as_ref().map(|fabric| fabric as &dyn Extension);
    let network = folder::init(&dir, sites, shape.shape(rules.signed), rules, clients, extension)
        .map_err(explain)?;
    let mut summary = describe(&network);
    if let Some(fabric) = &fabric {
        summary = format!("{summary}\n{}", fabric.describe(&network));
        for warning in fabric.warnings(&network) {
            writeln!(io::stderr(), "warning: {warning}")?;
        }
    }
    Ok(writeln!(io::stdout(), "Wrote {shown}.\n{summary}\n{next_step}")?)
}
