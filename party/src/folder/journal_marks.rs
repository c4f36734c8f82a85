//! Two small records by which a journal is known to be this party's, and whole.
//!
//! `owner.toml` lies in the journal's folder, so that it goes along with any copy. `stopped.toml` lies
//! in the party's folder from a clean stop until the next start, and says where the journal ended.

use std::fs;
use std::path::{Path, PathBuf};

use arma_roles::node::LogId;
use arma_wire::{PartyId, Role};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::durable::{replace_file, sync_parent};
use super::reading::{parse_versioned, read_file};
use super::{FolderError, PartyFolder};

pub(super) const STOPPED_FILE: &str = "stopped.toml";
const VERSION: u32 = 1;

/// A journal's last key, and its count of records under that key. Ends only rise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct JournalEnd {
    pub(crate) block: u64,
    pub(crate) records: usize,
}

#[derive(Serialize, Deserialize)]
struct Owner {
    party: PartyId,
}

impl PartyFolder {
    pub(crate) fn journal_dir(&self) -> PathBuf {
        self.log_dir(Role::Consenter, LogId::Consensus)
    }

    /// `None` for a journal that is new, or that only release 0.1.0 has written.
    pub(crate) fn journal_owner(&self) -> Result<Option<PartyId>, FolderError> {
        Ok(read::<Owner>(&self.journal_dir().join("owner.toml"))?.map(|owner| owner.party))
    }

    pub(super) fn claim_journal(&self) -> Result<(), FolderError> {
        match self.journal_owner()? {
            None if self.journal_dir().exists() => {
                write(&self.journal_dir().join("owner.toml"), &Owner { party: self.party() })
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn journal_end_at_stop(&self) -> Result<Option<JournalEnd>, FolderError> {
        read(&self.dir.join(STOPPED_FILE))
    }

    pub(crate) fn record_journal_end(&self, end: JournalEnd) -> Result<(), FolderError> {
        write(&self.dir.join(STOPPED_FILE), &end)
    }

    /// Call it before the consenter writes, or its journal is replaced.
    pub fn forget_journal_end(&self) -> Result<(), FolderError> {
        let path = self.dir.join(STOPPED_FILE);
        let remove = || fs::remove_file(&path).and_then(|()| sync_parent(&path));
        path.exists()
            .then(remove)
            .transpose()
            .map(drop)
            .map_err(FolderError::cannot("remove", &path))
    }
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, FolderError> {
    path.exists().then(|| parse_versioned(path, &read_file(path)?, VERSION)).transpose()
}

fn write(path: &Path, record: &impl Serialize) -> Result<(), FolderError> {
    let keys = toml::to_string(record).map_err(|error| FolderError::new(path, error))?;
    let text = format!(
        "# Written by arma, to notice a journal that lacks votes.\nversion = {VERSION}\n{keys}"
    );
    replace_file(path, text.as_bytes()).map_err(FolderError::cannot("write", path))
}
