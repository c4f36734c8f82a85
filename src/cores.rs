//! `arma cores`

use std::io::{self, Write};
use std::path::PathBuf;

use arma_engine::folder::PartyFolder;
use arma_tuning::{CoreMap, CpuInfo, Origin, Topology};
use serde_json::json;

const EXAMPLE: &str = "\
The [cores] table of party.toml changes the map.

Example:
  arma cores net/party-1";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The party's folder
    #[arg(value_name = "DIR/party-N")]
    dir: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let folder = PartyFolder::load(&args.dir)?;
    let topology = Topology::of_this_host()?;
    let map = folder.core_map(&folder.roles(), &topology)?;
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", as_json(&folder, &map, &topology))?);
    }
    writeln!(out, "Party {}'s core map is {}.\n", folder.party(), map.origin())?;
    writeln!(out, " CPU  SOCKET  NUMA    L3  CORE  RUNS")?;
    for info in topology.cpus() {
        let CpuInfo { cpu, socket, numa_node, l3_group, core, isolated, allowed } = *info;
        let mut work = map.work_on(cpu);
        match (isolated, allowed) {
            (true, _) => work.push("(isolated)".to_owned()),
            (false, false) => work.push("(not allowed)".to_owned()),
            (false, true) if work.is_empty() => work.push("-".to_owned()),
            (false, true) => {}
        }
        let work = work.join(" ");
        writeln!(out, "{cpu:>4}  {socket:>6}  {numa_node:>4}  {l3_group:>4}  {core:>4}  {work}")?;
    }
    Ok(())
}

fn as_json(folder: &PartyFolder, map: &CoreMap, topology: &Topology) -> serde_json::Value {
    let nodes: serde_json::Map<_, _> =
        map.nodes().map(|(role, cpu)| (role.to_string(), json!(cpu))).collect();
    json!({
        "party": folder.party(),
        "origin": match map.origin() {
            Origin::Written => "written",
            Origin::Confined(_) => "confined",
            Origin::Shared { .. } => "shared",
            Origin::Automatic(_) => "automatic",
        },
        "executors": *map.cpus(),
        "nodes": nodes,
        "verifiers": map.verifiers(),
        "topology": topology.cpus(),
    })
}
