//! `arma sessions`

use std::io::{self, Write};
use std::time::Duration;

use anyhow::ensure;
use arma_client::{SessionInfo, SubmitOptions};
use arma_wire::units::parse_duration;
use serde_json::json;

use crate::client_folder::ClientFolder;
use crate::exit::printable;

const EXAMPLE: &str = "\
Closing a session fences its holder and frees its place. A later session of that name starts at 1.

Examples:
  arma sessions net/client
  arma sessions net/client --close orders";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    #[command(flatten)]
    client: ClientFolder,
    /// Close this session
    #[arg(long, value_name = "NAME")]
    close: Option<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Give up after this long without an answer
    #[arg(long, value_name = "D", default_value = "30s", value_parser = parse_duration)]
    timeout: Duration,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let client = args.client.open()?;
    let (listed, mut out) = (client.list_sessions(args.timeout)?, io::stdout().lock());
    if let Some(name) = args.close {
        let is_open = listed.iter().any(|session| session.name == name);
        ensure!(
            is_open,
            "this key has no session {name:?}; `arma sessions` lists those that it has"
        );
        let session =
            client.sessions(SubmitOptions::default().timeout(args.timeout))?.open(&name)?;
        let last = session.last();
        session.close()?;
        return Ok(match args.json {
            true => writeln!(out, "{}", json!({ "closed": name, "last": last })),
            false => writeln!(out, "Session {name:?} is closed after number {last}."),
        }?);
    }
    if args.json {
        let entry =
            |it: &SessionInfo| json!({ "name": it.name, "shard": it.shard, "last": it.last });
        writeln!(out, "{}", json!({ "sessions": Vec::from_iter(listed.iter().map(entry)) }))?;
    } else if listed.is_empty() {
        writeln!(out, "This key has no sessions; `arma submit --session NAME` opens one.")?;
    } else {
        writeln!(out, "SHARD          LAST  NAME")?;
        for SessionInfo { name, shard, last, .. } in &listed {
            writeln!(out, "{shard:>5}  {last:>12}  {}", printable(name))?;
        }
    }
    Ok(())
}
