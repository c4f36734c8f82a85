//! `arma keygen`

use std::io::{self, Write};
use std::path::PathBuf;

use arma_engine::runtime::Selector;
use arma_party::folder::change::Update;
use arma_party::folder::{self, CreateError, Host, PartyFolder, Shape};
use arma_tuning::PartySize;
use arma_wire::PartyId;
use clap::value_parser;

use crate::counts;
use crate::exit::{printable, wrong_usage};

const EXAMPLE: &str = "\
DIR gets the secret keys, which stay there, and public.toml, which goes to `arma genesis`,
or to `arma reconfigure` if the network is running.

Examples:
  arma keygen party bank --id 1 --host arma.bank.example
  arma keygen client trader";

const UPDATE_EXAMPLE: &str = "\
The new keys wait beside the present ones. The party's next public half goes to standard output;
once a change includes it, each node takes up its new key without a restart.

Example:
  arma keygen update net/party-3 --rotate all >party-3.toml
  arma reconfigure net --include party-3.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    #[command(subcommand)]
    owner: Owner,
}

#[derive(clap::Subcommand)]
enum Owner {
    /// Make a party's folder, with a key for each of its nodes
    #[command(after_help = EXAMPLE)]
    Party {
        /// Where to write; nothing in it is overwritten
        dir: PathBuf,
        /// The party's number, which no other party has
        #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
        id: u16,
        /// The name or IP address at which the others reach it
        #[arg(long, value_name = "H")]
        host: Host,
        #[command(flatten)]
        shape: ShapeArgs,
    },
    /// Make a client's folder, with its key
    #[command(after_help = EXAMPLE)]
    Client {
        /// Where to write; nothing in it is overwritten
        dir: PathBuf,
    },
    /// Make new keys or nodes for a party of a running network
    #[command(after_help = UPDATE_EXAMPLE)]
    Update(UpdateArgs),
}

#[derive(clap::Args)]
struct UpdateArgs {
    /// The party's folder
    #[arg(value_name = "DIR/party-N")]
    dir: PathBuf,
    /// Which keys to replace: all, admin, or roles as for `arma run --only`
    #[arg(long, value_name = "KEY,...", value_delimiter = ',', value_parser = parse_rotation)]
    #[arg(required_unless_present_any = ["routers", "assemblers"])]
    rotate: Vec<Rotation>,
    /// How many routers the party is to have; the last ones come or go
    #[arg(long, value_name = "R", value_parser = counts::replicas())]
    routers: Option<u16>,
    /// How many assemblers it is to have
    #[arg(long, value_name = "A", value_parser = counts::replicas())]
    assemblers: Option<u16>,
}

#[derive(Clone, Copy, PartialEq)]
enum Rotation {
    All,
    Admin,
    Nodes(Selector),
}

fn parse_rotation(text: &str) -> Result<Rotation, String> {
    match text {
        "all" => Ok(Rotation::All),
        "admin" => Ok(Rotation::Admin),
        _ => text
            .parse()
            .map(Rotation::Nodes)
            .map_err(|why| format!("write all, admin or a role; {why}")),
    }
}

#[derive(clap::Args)]
pub(crate) struct ShapeArgs {
    /// Pick the next three for hosts with this many physical cores
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    cores: Option<u16>,
    /// How many shards; every party has a batcher for each [default: 2]
    #[arg(long, value_name = "K", value_parser = counts::shards())]
    shards: Option<u16>,
    /// How many routers a party has [default: 1]
    #[arg(long, value_name = "R", value_parser = counts::replicas())]
    routers: Option<u16>,
    /// How many assemblers a party has [default: 1]
    #[arg(long, value_name = "A", value_parser = counts::replicas())]
    assemblers: Option<u16>,
    /// The first port; each node takes the next
    #[arg(long, value_name = "P", default_value_t = 7100)]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    base_port: u16,
}

impl ShapeArgs {
    pub(crate) fn shape(self, signed: bool) -> Shape {
        let usual = PartySize { shards: 2, routers: 1, assemblers: 1 };
        let size = self.cores.map_or(usual, |cores| PartySize::for_cores(cores, signed));
        Shape {
            shards: self.shards.unwrap_or(size.shards),
            routers: self.routers.unwrap_or(size.routers),
            assemblers: self.assemblers.unwrap_or(size.assemblers),
            all_share_logs: self.cores.is_some(),
            base_port: self.base_port,
        }
    }
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (public_half, dir) = match args.owner {
        Owner::Party { dir, id, host, shape } => {
            (folder::keygen_party(&dir, PartyId(id), &host, shape.shape(true)), dir)
        }
        Owner::Client { dir } => (folder::keygen_client(&dir), dir),
        Owner::Update(args) => return update(args),
    };
    let (public_half, dir) = (public_half.map_err(explain)?, dir.display());
    let report = format!(
        "Wrote {dir}.\nHand {} to whoever runs `arma genesis` or `arma reconfigure`, and nothing \
         else.\nCopy the network.toml that comes back into {dir}. A party that joins a running \
         network then needs `arma reconfigure fetch`.",
        public_half.display()
    );
    Ok(writeln!(io::stdout(), "{}", printable(&report))?)
}

fn update(UpdateArgs { dir, rotate, routers, assemblers }: UpdateArgs) -> anyhow::Result<()> {
    let folder = PartyFolder::load(&dir)?;
    let mut update = Update { routers, assemblers, ..Update::default() };
    for rotation in rotate {
        update.rotate_admin |= matches!(rotation, Rotation::All | Rotation::Admin);
        update.rotate.extend(match rotation {
            Rotation::All => folder.roles(),
            Rotation::Admin => Vec::new(),
            Rotation::Nodes(some) => {
                Selector::select(&[some], &folder.roles()).map_err(wrong_usage)?
            }
        });
    }
    Ok(io::stdout().write_all(folder.stage(&update).map_err(explain)?.as_bytes())?)
}

pub(crate) fn explain(error: CreateError) -> anyhow::Error {
    match error {
        CreateError::Ports(_) | CreateError::NoHost => wrong_usage(error),
        CreateError::File(_) | CreateError::Config(_) => anyhow::Error::msg(error),
    }
}
