//! A throwaway cluster: a folder that `arma init` wrote, and the processes that run it.

pub(crate) mod disk;
mod ports;
pub(crate) mod process;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use arma_client::Client;
use arma_engine::monitor::{self, Snapshot};
use arma_party::folder::PartyFolder;
use arma_wire::PartyId;
use tempfile::TempDir;

use self::ports::Ports;
use self::process::Process;
use crate::error::resume;
use crate::usage::Usage;
use crate::{Crowd, Error, Throwaway};

pub(crate) struct Cluster {
    /// First, so that they are killed before their folder is removed.
    pub(crate) processes: Vec<Process>,
    pub(crate) client: Client,
    /// For each party, the CPU of each node.
    pub(crate) cores: Vec<BTreeMap<String, usize>>,
    parties: Vec<PartyFolder>,
    folder: TempDir,
    _ports: Ports,
}

impl Cluster {
    /// Writes the folder, and starts nothing.
    pub(crate) fn create(plan: &Throwaway, crowd: Option<Crowd>) -> Result<Self, Error> {
        let plan = &plan.fit_for(crowd);
        let parent = plan.parent();
        disk::check_room(&parent, plan.parties.into())?;
        let make = || {
            fs::create_dir_all(&parent)?;
            tempfile::Builder::new()
                .prefix("arma-bench-")
                .disable_cleanup(plan.keep)
                .tempdir_in(&parent)
        };
        let folder = make().map_err(Error::cannot(format!("make a folder in {parent:?}")))?;
        let root = folder.path();

        let shards = plan.shard_count();
        let nodes =
            [plan.routers, shards, 1, plan.assemblers].map(usize::from).iter().sum::<usize>();
        let ports = Ports::claim(nodes * usize::from(plan.parties))?;
        let Throwaway { parties, routers, assemblers, window, .. } = plan;
        let flags = format!(
            "--parties {parties} --shards {shards} --routers {routers} --assemblers {assemblers} \
             --window {window} --base-port {} --clients {} {} {}",
            ports.first,
            crowd.map_or(plan.keys.unwrap_or(1), |crowd| crowd.clients.get()),
            if plan.keys.is_some() { "" } else { "--unsigned" },
            if plan.client_tls { "" } else { "--plain-clients" },
        );
        arma(plan, "init", root, &flags)?;
        let client = Client::open(root.join("client"))?;

        let (mut processes, mut cores, mut parties) = (Vec::new(), Vec::new(), Vec::new());
        for party in &client.network().config().parties {
            let dir = root.join(format!("party-{}", party.id));
            add_settings(plan, party.id, &dir.join("party.toml"))?;
            cores.push(core_map(plan, &dir)?);
            parties.push(PartyFolder::load(&dir).map_err(Error::cannot("load a party"))?);
            let each_node = party.nodes().map(|(node, _)| Some(node.role));
            let roles = if plan.split { each_node.collect() } else { vec![None] };
            processes.extend(
                roles.into_iter().map(|role| Process::new(&plan.executable, &dir, party.id, role)),
            );
        }
        Ok(Self { processes, client, cores, parties, folder, _ports: ports })
    }

    pub(crate) fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Of all processes, ended ones included.
    pub(crate) fn usage(&self) -> Usage {
        let mut total = Usage::default();
        self.processes.iter().for_each(|process| total += process.usage());
        total
    }

    /// Of each party, all at about one moment. One that is frozen or partly dead has none.
    pub(crate) fn snapshots(&self) -> Vec<Vec<Snapshot>> {
        let whole = self.whole_parties();
        let ask = |folder: &PartyFolder| match whole.contains(&folder.party()) {
            true => monitor::snapshots(folder).into_iter().flatten().collect(),
            false => Vec::new(),
        };
        std::thread::scope(|scope| {
            let asking = Vec::from_iter(self.parties.iter().map(|it| scope.spawn(move || ask(it))));
            asking.into_iter().map(|thread| resume(thread.join())).collect()
        })
    }

    /// The indexes of a party's processes, or of all parties'.
    pub(crate) fn processes_of(&self, party: Option<PartyId>) -> Vec<usize> {
        let is_named = |at: &usize| party.is_none_or(|party| self.processes[*at].party == party);
        (0..self.processes.len()).filter(is_named).collect()
    }

    /// The parties that have every process running and ready.
    pub(crate) fn whole_parties(&self) -> Vec<PartyId> {
        let is_whole =
            |party: &PartyId| self.processes.iter().all(|p| p.party != *party || p.is_ready());
        self.client.network().parties().filter(is_whole).collect()
    }

    /// Fails if a process has ended by itself.
    pub(crate) fn check(&mut self) -> Result<(), Error> {
        self.processes.iter_mut().try_for_each(Process::check)
    }
}

/// Runs a command to its end, and gives its output.
fn arma(plan: &Throwaway, command: &str, dir: &Path, flags: &str) -> Result<Vec<u8>, Error> {
    let words = [command].into_iter().chain(flags.split_whitespace()).chain(["--"]).map(OsStr::new);
    let output = Command::new(&plan.executable).args(words).arg(dir).stdin(Stdio::null()).output();
    let output = output.map_err(Error::cannot(format!("run {:?}", plan.executable)))?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let said = String::from_utf8_lossy(&output.stderr);
    Err(Error::Cluster(format!(
        "the cluster cannot be set up: {}",
        said.trim().trim_start_matches("error: ")
    )))
}

fn add_settings(plan: &Throwaway, party: PartyId, file: &Path) -> Result<(), Error> {
    let own = plan.settings.iter().filter(|s| s.party.is_none_or(|it| it == party));
    // The last of two for one key counts.
    let lines: BTreeMap<_, _> = own.map(|s| ((&s.table, &s.key), format!("{s}\n"))).collect();
    let text = fs::read_to_string(file).map_err(Error::cannot(format!("read {file:?}")))?;
    // Dotted keys must come before any table's heading.
    let text = String::from_iter(lines.into_values()) + &text;
    fs::write(file, text).map_err(Error::cannot(format!("write {file:?}")))
}

fn core_map(plan: &Throwaway, dir: &Path) -> Result<BTreeMap<String, usize>, Error> {
    #[derive(serde::Deserialize)]
    struct Map {
        nodes: BTreeMap<String, usize>,
    }
    let map = serde_json::from_slice::<Map>(&arma(plan, "cores", dir, "--json")?);
    Ok(map.map_err(Error::cannot("read the core map"))?.nodes)
}
