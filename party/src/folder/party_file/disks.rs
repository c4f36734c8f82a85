//! The `[disks]` table: logs that lie outside the data folder.
//!
//! A node that started on an empty folder would fetch its whole log again, or think it lost. So
//! `ROLE.disk.toml` in the data folder records where a node's logs are if they are not there, and
//! a changed table is refused until they have been moved.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use arma_wire::Role;
use serde::{Deserialize, Serialize};

use super::PartyFile;
use crate::folder::durable::{create_durably, replace_file};
use crate::folder::reading::{parse_versioned, read_file};
use crate::folder::{FolderError, PartyFolder};

const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(in crate::folder) struct Disks {
    /// Dealt to the shards in order, and round again.
    shards: Vec<PathBuf>,
    /// Single shards, by number, whatever `shards` says.
    shard: BTreeMap<String, PathBuf>,
    consensus: Option<PathBuf>,
    assemblers: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Record {
    version: u32,
    /// As `party.toml` had it, so that a party's folder can still be copied elsewhere.
    disk: PathBuf,
}

impl Disks {
    fn of(&self, role: Role) -> Option<&PathBuf> {
        match role {
            Role::Router(_) => None,
            Role::Batcher(shard) => (self.shard.get(&shard.to_string()))
                .or_else(|| self.shards.get(shard.index().checked_rem(self.shards.len())?)),
            Role::Consenter => self.consensus.as_ref(),
            Role::Assembler(_) => self.assemblers.as_ref(),
        }
    }
}

impl PartyFile {
    pub(super) fn check_disks(&self, count: u16) -> Result<(), FolderError> {
        let Disks { shards, shard, consensus, assemblers } = &self.keys.disks;
        if let Some(name) = shard.keys().find(|name| !(0..count).any(|it| it.to_string() == **name))
        {
            let fault = format!("names no shard; this network's shards are 0 to {}", count - 1);
            return Err(self.error_in(&["disks", "shard", name], fault));
        }
        let lists = [("shards", &shards[..]), ("consensus", consensus.as_slice())];
        let lists = lists.into_iter().chain([("assemblers", assemblers.as_slice())]);
        let mut all = lists
            .flat_map(|(key, paths)| paths.iter().map(move |path| (vec!["disks", key], path)))
            .chain(shard.iter().map(|(name, path)| (vec!["disks", "shard", name], path)));
        match all.find(|(_, path)| path.as_os_str().is_empty()) {
            Some((key, _)) => Err(self.error_in(&key, "has an empty path; name a folder")),
            None => Ok(()),
        }
    }
}

impl PartyFolder {
    /// The folder that holds a node's own.
    pub fn disk_of(&self, role: Role) -> PathBuf {
        self.file.keys.disks.of(role).map_or_else(|| self.data_dir(), |disk| self.dir.join(disk))
    }

    fn disk_record(&self, role: Role) -> PathBuf {
        self.data_dir().join(format!("{}.disk.toml", role.file_name()))
    }

    /// Refuses a `[disks]` that has left a node's logs behind, and a disk that is not there. From
    /// either a node could later start on stale logs, and vote twice.
    pub fn check_disk(&self, role: Role) -> Result<(), FolderError> {
        let record = self.disk_record(role);
        let last_disk = match record.exists() {
            true => self
                .dir
                .join(parse_versioned::<Record>(&record, &read_file(&record)?, VERSION)?.disk),
            false => self.data_dir(),
        };
        let (old, new) = (last_disk.join(role.file_name()), self.node_dir(role));
        let has_logs = |dir: &Path| fs::read_dir(dir).is_ok_and(|mut logs| logs.next().is_some());
        if has_logs(&old) && fs::canonicalize(&old).ok() != fs::canonicalize(&new).ok() {
            let fault = format!(
                "puts the logs of {role} in {new:?}, and they are in {old:?}; move that folder \
                 there while the party is stopped, leaving no copy, or undo the change"
            );
            return Err(self.file.error_in(&["disks"], fault));
        }
        if record.exists() && !new.exists() {
            let fault = format!(
                "{role} has run before, and {new:?} is missing; mount its disk, or, if the disk \
                 is lost for good, delete this file"
            );
            return Err(FolderError::new(&record, fault));
        }
        Ok(())
    }

    /// Checks where a node's logs go, and records it.
    pub fn claim_disk(&self, role: Role) -> Result<(), FolderError> {
        self.check_disk(role)?;
        let record = self.disk_record(role);
        let Some(disk) = self.file.keys.disks.of(role).cloned() else {
            let stale = record.exists().then(|| fs::remove_file(&record));
            return stale.transpose().map(drop).map_err(FolderError::cannot("remove", &record));
        };
        let dir = self.node_dir(role);
        create_durably(&dir).map_err(FolderError::cannot("make", &dir))?;
        let text = toml::to_string(&Record { version: VERSION, disk });
        let text = text.map_err(|error| FolderError::new(&record, error))?;
        create_durably(&self.data_dir())
            .and_then(|()| replace_file(&record, text.as_bytes()))
            .map_err(FolderError::cannot("write", &record))
    }
}
