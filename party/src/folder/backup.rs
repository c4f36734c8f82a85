//! Copies a party's folder while the party runs, into one that can be started as it is.
//!
//! The parts are copied in an order in which each has all that the one before needs: the ledger's
//! headers, then its batches. The journal is left out, as it would be out of date at once.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use arma_roles::node::{LogId, logs_of};
use arma_storage::Hold;
use arma_wire::{BlockNumber, NodeId};

use super::durable::{folder_of, replace_file, sync_parent};
use super::journal_marks::STOPPED_FILE;
use super::past::PAST_FILE;
use super::{FolderError, PARTY_FILE, PartyFolder};
use crate::ledger::{LedgerError, PartyData};

#[derive(Clone, Copy, Debug)]
pub struct BackedUp {
    pub bytes: u64,
    /// The newest in its ledger, if it has one.
    pub block: Option<BlockNumber>,
}

impl PartyFolder {
    /// `to` must not exist. It appears only once the backup is whole.
    pub fn back_up(&self, to: &Path) -> Result<BackedUp, LedgerError> {
        if to.exists() {
            return Err(FolderError::new(
                to,
                "it exists already; name a new folder for each backup",
            )
            .into());
        }
        let place =
            fs::canonicalize(folder_of(to)).map_err(FolderError::cannot("find", folder_of(to)))?;
        if fs::canonicalize(&self.dir).is_ok_and(|own| place.starts_with(own)) {
            return Err(FolderError::new(
                to,
                "it lies within the party's folder; name one elsewhere",
            )
            .into());
        }
        let draft = to.with_added_extension("unfinished");
        fs::DirBuilder::new()
            .mode(0o700)
            .create(&draft)
            .map_err(FolderError::cannot("create", &draft))?;
        let backed_up = self.copy_into(&draft).inspect_err(|_| drop(fs::remove_dir_all(&draft)))?;
        fs::rename(&draft, to)
            .and_then(|()| sync_parent(to))
            .map_err(FolderError::cannot("create", to))?;
        Ok(backed_up)
    }

    fn copy_into(&self, draft: &Path) -> Result<BackedUp, LedgerError> {
        let data = self.roles().into_iter().map(|role| self.disk_of(role)).chain([self.data_dir()]);
        let own_files = [PARTY_FILE, PAST_FILE, STOPPED_FILE].map(|name| self.dir.join(name));
        let data =
            data.flat_map(
                |disk| if disk == self.dir.join(".") { self.node_dirs() } else { vec![disk] },
            );
        let left_out =
            Vec::from_iter(data.chain(own_files).filter_map(|path| fs::canonicalize(path).ok()));
        copy_folder(&self.dir, draft, &left_out)
            .map_err(FolderError::cannot("copy into", draft))?;
        let settings = draft.join(PARTY_FILE);
        replace_file(&settings, self.settings_without_disks()?.as_bytes())
            .map_err(FolderError::cannot("write", &settings))?;

        let copy = Self::load(draft)?;
        copy.give_up_journal()?;
        let bytes = self.copy_logs(&copy)?;
        let data = PartyData::open(&copy)?;
        let block = data.ledger(None)?.and_then(|ledger| Some(*ledger.blocks()?.end()));

        let is_outdated =
            Self::load(&self.dir)?.network.config_number() != copy.network.config_number();
        if is_outdated || block.is_some_and(|block| block < copy.network.since()) {
            return Err(FolderError::new(
                &self.dir,
                "its config has just changed; take the backup again",
            )
            .into());
        }
        Ok(BackedUp { bytes, block })
    }

    fn copy_logs(&self, copy: &Self) -> Result<u64, LedgerError> {
        let logs_of =
            |role| logs_of(NodeId { party: self.party(), role }, self.network(), self.settings());
        let mut logs = Vec::from_iter(
            self.roles()
                .into_iter()
                .flat_map(|role| logs_of(role).into_iter().map(move |log| (role, log))),
        );
        logs.retain(|(role, log)| *log != LogId::Consensus && self.log_dir(*role, *log).exists());
        logs.sort_by_key(|(_, log)| *log != LogId::Headers);
        if logs.is_empty() {
            return Err(LedgerError::NoData(self.data_dir()));
        }

        let holds = logs.iter().map(|(role, log)| Hold::take(&self.log_dir(*role, *log)));
        let holds = holds.collect::<Result<Vec<_>, _>>()?;
        let mut begun = Vec::new();
        for (hold, (role, log)) in holds.into_iter().zip(&logs) {
            begun.push(hold.begin_copy(&copy.log_dir(*role, *log))?);
        }
        let bytes = begun.into_iter().map(|copying| copying.finish()).sum::<Result<u64, _>>()?;
        for (role, log) in logs {
            copy.claim_sharing(role)?;
            let dir = copy.log_dir(role, log);
            dir.ancestors()
                .take(3)
                .try_for_each(sync_parent)
                .map_err(FolderError::cannot("sync", &dir))?;
        }
        Ok(bytes)
    }

    fn node_dirs(&self) -> Vec<PathBuf> {
        self.roles().into_iter().map(|role| self.node_dir(role)).collect()
    }
}

/// Follows links to files, and keeps modes.
fn copy_folder(from: &Path, to: &Path, left_out: &[PathBuf]) -> io::Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (path, copy) = (entry.path(), to.join(entry.file_name()));
        // A draft may be gone by now.
        let Some(real) = fs::canonicalize(&path).ok().filter(|real| !left_out.contains(real))
        else {
            continue;
        };
        if real.is_file() {
            fs::copy(&real, &copy)?;
            File::open(&copy)?.sync_all()?;
        } else if real.is_dir() && !fs::canonicalize(from)?.starts_with(&real) {
            fs::create_dir(&copy)?;
            copy_folder(&real, &copy, left_out)?;
            fs::set_permissions(&copy, real.metadata()?.permissions())?;
        }
    }
    File::open(to)?.sync_all()
}
