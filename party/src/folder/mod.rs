//! A party's folder: its config, its keys and where its data lies.
//!
//! ```text
//! network.toml              what all parties agree on
//! configs/<number>.step     each change of it since; see the `configs` module
//! party.toml                what this party chooses for itself
//! keys/<role>.key           one secret key for each node
//! keys/admin.key            signs changes of config for the party; no node reads it
//! past.toml                 whether the consenter has run; see the `past` module
//! upgraded.toml             there once `arma upgrade` has run; see the `upgrade` module
//! offences/                 what parties were caught at; see the `offences` module
//! data/<role>/<log>/        each node's logs
//! data/<role>/reserve/      space that a node gives up when its disk is full
//! ```
//!
//! A host needs the keys of only those roles that it runs.

mod addresses;
mod archived;
mod backup;
pub mod change;
mod configs;
mod create;
mod draft;
mod durable;
mod error;
mod journal_marks;
mod keys;
mod lock;
mod offences;
mod party_file;
mod past;
mod public_half;
mod reading;
mod reserve;
mod sharing;
mod templates;
mod upgrade;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arma_roles::Settings;
use arma_roles::node::LogId;
use arma_storage::Options;
use arma_tuning::Cpu;
use arma_tuning::{CoreMap, Topology, Workload};
use arma_wire::{Network, PartyId, Role};

pub use addresses::Host;
pub use backup::BackedUp;
pub use configs::store_configs;
pub use create::{
    CreateError, Extension, PartyExtra, Rules, Shape, Sites, genesis, init, keygen_client,
    keygen_party,
};
pub use error::FolderError;
pub(crate) use journal_marks::JournalEnd;
pub use lock::NodeLock;
pub use offences::OffenceFile;

use crate::LinkLimits;
use party_file::PartyFile;
use reading::read_genesis;

const NETWORK_FILE: &str = "network.toml";
const PARTY_FILE: &str = "party.toml";
const ADMIN_KEY: &str = "admin.key";

#[derive(Clone, Debug)]
pub struct PartyFolder {
    dir: PathBuf,
    file: PartyFile,
    network: Arc<Network>,
}

impl PartyFolder {
    /// Reads and checks both config files. Reads no key, and writes nothing.
    pub fn load(dir: &Path) -> Result<Self, FolderError> {
        let party_path = dir.join(PARTY_FILE);
        if matches!(party_path.try_exists(), Ok(false)) {
            return Err(not_a_party(dir));
        }
        let file = PartyFile::read(&party_path)?;
        let genesis = read_genesis(dir, "copy here the one that `arma genesis` wrote")?;
        let network = configs::follow_stored(dir, genesis)?;
        file.check(&network)?;
        Ok(Self { dir: dir.to_owned(), file, network })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn party(&self) -> PartyId {
        self.file.keys.party
    }

    pub fn network(&self) -> &Arc<Network> {
        &self.network
    }

    /// Gives all nodes that start from this folder their rules for transactions.
    pub fn set_validator(&mut self, validator: Arc<dyn arma_wire::Validator>) {
        self.network = Arc::new(self.network.with_validator(validator));
    }

    pub fn settings(&self) -> &Settings {
        &self.file.keys.engine
    }

    pub fn links(&self) -> &LinkLimits {
        &self.file.keys.links
    }

    /// All of the party's roles: routers, batchers, the consenter, assemblers.
    pub fn roles(&self) -> Vec<Role> {
        let nodes = self.network.party(self.party()).into_iter().flat_map(|party| party.nodes());
        nodes.map(|(node, _)| node.role).collect()
    }

    /// The map in force for a process that runs `roles`.
    pub fn core_map(&self, roles: &[Role], topology: &Topology) -> Result<CoreMap, FolderError> {
        let workload = Workload::new(self.network.config(), self.party(), roles);
        CoreMap::new(&self.file.keys.cores, &workload, topology)
            .map_err(|error| self.file.error_at(error.offset, error))
    }

    /// How long the executor on `cpu` looks for work before it sleeps.
    pub fn spin_on(&self, cpu: Cpu, map: &CoreMap, topology: &Topology) -> Duration {
        self.settings().spin.unwrap_or_else(|| map.spin_on(cpu, topology))
    }

    /// `data/`, or what `party.toml` names in its place. It may not exist yet.
    pub fn data_dir(&self) -> PathBuf {
        self.dir.join(self.file.keys.data.as_deref().unwrap_or(Path::new("data")))
    }

    pub fn node_dir(&self, role: Role) -> PathBuf {
        self.disk_of(role).join(role.file_name())
    }

    pub fn log_options(&self) -> Options {
        let mut options = Options::new(self.network.id(), rand::random());
        if let Some(limit) = self.settings().ledger_size {
            // Space is freed a segment at a time, in each shard's log.
            let step_bytes = limit.0 / 8 / self.network.shards().len() as u64;
            options.segment_bytes = step_bytes.clamp(256 << 10, options.segment_bytes);
        }
        options
    }

    pub fn log_dir(&self, role: Role, log: LogId) -> PathBuf {
        self.node_dir(role).join(log.folder_name())
    }
}

/// The folders in `dir` that are named `party-N`, by number.
pub fn party_dirs(dir: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut numbered = std::collections::BTreeMap::new();
    for entry in dir.read_dir()? {
        let entry = entry?;
        let name = entry.file_name();
        let number = name.to_str().and_then(|name| name.strip_prefix("party-")?.parse().ok());
        numbered.extend(number.map(|number: u16| (number, entry.path())));
    }
    Ok(numbered.into_values().collect())
}

fn not_a_party(dir: &Path) -> FolderError {
    let first_party = dir.join("party-1");
    let message = if first_party.join(PARTY_FILE).exists() {
        format!("this folder holds a whole network; name one party, such as {first_party:?}")
    } else if dir.is_dir() {
        format!("this folder has no {PARTY_FILE}; name a party's folder, such as DIR/party-1")
    } else {
        "there is no such folder; `arma init DIR` makes DIR/party-1 and the others".to_owned()
    };
    FolderError::new(dir, message)
}
