//! `arma run`: one party, or some of its roles, in the foreground.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::atomic::Ordering;

use arma_engine::runtime::{self, Selector};
use arma_fabric::Gateway;
use arma_party::folder::PartyFolder;

use crate::exit::wrong_usage;
use crate::signals;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  arma run net/party-1
  arma run net/party-1 --only router,batcher:0

SIGTERM or SIGINT stops it cleanly, once all waiting writes are on disk.")]
pub(crate) struct Args {
    /// A party's folder, such as DIR/party-1
    party: PathBuf,
    /// Run just these: router, router:I, batcher, batcher:S, consenter, assembler, assembler:I,
    /// and on a Fabric network gateway
    #[arg(long, value_name = "ROLE,...", value_delimiter = ',')]
    only: Vec<Part>,
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    Nodes(Selector),
    Gateway,
}

impl FromStr for Part {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.trim() == "gateway" {
            return Ok(Self::Gateway);
        }
        text.parse()
            .map(Self::Nodes)
            .map_err(|why| format!("{why}, or on a Fabric network gateway"))
    }
}

pub(crate) fn run(Args { party, only }: Args) -> anyhow::Result<()> {
    crate::logging::never_wait()?;
    let stop = signals::flag_for(&signals::of_a_server())?;
    let mut folder = PartyFolder::load(&party)?;
    let fabric = arma_fabric::attach(&mut folder)?;
    let names_gateway = only.contains(&Part::Gateway);
    if names_gateway && fabric.is_none() {
        return Err(wrong_usage("only a network made with `arma init --fabric` has gateways"));
    }
    let nodes = |part: &Part| if let Part::Nodes(selector) = part { Some(*selector) } else { None };
    let selectors: Vec<Selector> = only.iter().filter_map(nodes).collect();
    let roles = Selector::select(&selectors, &folder.roles()).map_err(wrong_usage)?;

    let Some(fabric) = fabric.filter(|_| names_gateway || only.is_empty()) else {
        return Ok(runtime::run(folder, &roles, stop)?);
    };
    let gateway = Gateway::start(&folder, &fabric, stop.clone())?;
    if names_gateway && selectors.is_empty() {
        tracing::info!("party {} is ready", folder.party());
        return Ok(gateway.wait()?);
    }
    let outcome = runtime::run(folder, &roles, stop.clone());
    stop.store(true, Ordering::Relaxed);
    let gateway_outcome = gateway.wait();
    outcome?;
    Ok(gateway_outcome?)
}
