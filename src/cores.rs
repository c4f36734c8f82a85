//! `arma cores`

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;

use arma_engine::runtime::Selector;
use arma_party::folder::PartyFolder;
use arma_tuning::{CoreMap, CpuInfo, CpuList, Origin, Topology};
use serde_json::json;

use crate::exit::{printable, wrong_usage};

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
    /// The map of a process that runs just these nodes, named as for `arma run`
    #[arg(long, value_name = "ROLE,...", value_delimiter = ',')]
    only: Vec<Selector>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let folder = PartyFolder::load(&args.dir)?;
    let topology = Topology::of_this_host()?;
    let roles = Selector::select(&args.only, &folder.roles()).map_err(wrong_usage)?;
    let map = folder.core_map(&roles, &topology)?;
    folder.clashes(&map).iter().for_each(|clash| tracing::warn!("{clash}"));
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", as_json(&folder, &map, &topology))?);
    }
    writeln!(out, "Party {}'s core map is {}.", folder.party(), map.origin())?;
    draw(&mut out, &map, &topology)?;
    let elsewhere = roles.iter().filter(|role| folder.disk_of(**role) != folder.data_dir());
    for (at, role) in elsewhere.enumerate() {
        let (gap, dir) = (if at == 0 { "\n" } else { "" }, folder.node_dir(*role));
        writeln!(out, "{gap}{role} keeps its logs in {}", printable(&dir.to_string_lossy()))?;
    }
    Ok(())
}

/// A block for each NUMA node, in it one for each L3 cache, and a bracket around SMT siblings.
fn draw(out: &mut impl Write, map: &CoreMap, topology: &Topology) -> io::Result<()> {
    let mut cpus = topology.cpus().to_vec();
    cpus.sort_by_key(|info| (info.socket, info.numa_node, info.l3_group, info.core));
    for node in cpus.chunk_by(|a, b| (a.socket, a.numa_node) == (b.socket, b.numa_node)) {
        let CpuInfo { socket, numa_node, .. } = node[0];
        let nics = topology.nics().iter().filter(|nic| nic.numa_node == Some(numa_node));
        let nics = String::from_iter(nics.map(|nic| format!(", with {}", printable(&nic.name))));
        writeln!(out, "\nSocket {socket}, NUMA node {numa_node}{nics}")?;
        for cache in node.chunk_by(|a, b| a.l3_group == b.l3_group) {
            let numbers =
                CpuList::from_iter(BTreeSet::from_iter(cache.iter().map(|info| info.cpu)));
            let is_used = numbers.iter().any(|cpu| !map.work_on(*cpu).is_empty());
            writeln!(
                out,
                "  L3 cache of CPUs {numbers}{}",
                if is_used { "" } else { ": not used" }
            )?;
            for core in cache.chunk_by(|a, b| a.core == b.core).filter(|_| is_used) {
                for (at, info) in core.iter().enumerate() {
                    let bracket = match (at == 0, at + 1 == core.len()) {
                        (true, true) => '─',
                        (true, false) => '┐',
                        (false, false) => '┤',
                        (false, true) => '┘',
                    };
                    writeln!(out, "  {:>5} {bracket} {}", info.cpu.0, describe(info, map))?;
                }
            }
        }
    }
    Ok(())
}

fn describe(info: &CpuInfo, map: &CoreMap) -> String {
    let marks = [
        (info.takes_interrupts, "(network interrupts)"),
        (info.isolated, "(isolated)"),
        (!info.isolated && !info.allowed, "(not allowed)"),
    ];
    let marks = marks.iter().filter(|(holds, _)| *holds).map(|(_, mark)| (*mark).to_owned());
    let words = Vec::from_iter(marks.chain(map.work_on(info.cpu)));
    if words.is_empty() { "idle".to_owned() } else { words.join(" ") }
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
        "nics": topology.nics(),
        "warnings": Vec::from_iter(folder.clashes(map).iter().map(ToString::to_string)),
    })
}
