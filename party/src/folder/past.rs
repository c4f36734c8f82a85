//! What a party remembers outside its data folder, so that it notices when that is lost.
//!
//! A consenter that forgot its votes could sign a second, different one. So once its journal
//! shows that it has run, `past.toml` says so too, and from then on an empty journal stops it.
//! Only the operator can say that the journal is gone for good:
//!
//! ```text
//! no file ──first sync──► "has-run" ──arma rejoin──► "lost" ──first sync──► "has-run"
//! ```
//!
//! `arma recover` does as `arma rejoin`, and also leaves `restored.toml` with the consenter and each
//! batcher. Each removes its own after its first sync.

use std::fs;
use std::path::PathBuf;

use arma_roles::node::Past;
use arma_wire::PartyId;
use arma_wire::Role;
use serde::Deserialize;

use super::durable::{replace_file, sync_parent};
use super::keys::key_path;
use super::reading::{parse_versioned, read_file};
use super::{FolderError, PartyFolder};

pub(super) const PAST_FILE: &str = "past.toml";
const VERSION: u32 = 1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PastFile {
    #[serde(rename = "version")]
    _version: u32,
    consenter: Recorded,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Recorded {
    HasRun,
    Lost,
}

#[derive(Deserialize)]
struct Restored {
    without: Vec<PartyId>,
}

impl PartyFolder {
    /// What to start `role` with. Only a consenter's loss is recorded: the other roles can fetch
    /// again all that they lost.
    pub fn past(&self, role: Role) -> Result<Past, FolderError> {
        let mark = self.restored_mark(role);
        if mark.exists() {
            let Restored { without } = parse_versioned(&mark, &read_file(&mark)?, VERSION)?;
            return Ok(Past::Restored { without });
        }
        let path = self.dir.join(PAST_FILE);
        let recorded = path.try_exists().map_err(FolderError::cannot("read", &path))?;
        if role != Role::Consenter || !recorded {
            return Ok(Past::None);
        }
        Ok(match parse_versioned::<PastFile>(&path, &read_file(&path)?, VERSION)?.consenter {
            Recorded::HasRun => Past::HasRun,
            Recorded::Lost => Past::Lost,
        })
    }

    /// Call it after a node's first sync. It blocks until the records are durable, and writes
    /// nothing that is already there.
    pub fn record_has_run(&self, role: Role) -> Result<(), FolderError> {
        if role == Role::Consenter {
            self.claim_journal()?;
            if self.past(role)? != Past::HasRun {
                self.record("has-run")?;
            }
        }
        self.unmark_restored(role)
    }

    /// Declares that the stopped party's network goes on from the longest ledger that is left among
    /// all parties but those `without`. Gives the path to which the journal was moved, if there was one.
    pub fn recover(&self, without: &[PartyId]) -> Result<Option<PathBuf>, FolderError> {
        let is_marked = |role: &Role| matches!(role, Role::Batcher(_) | Role::Consenter);
        let roles = Vec::from_iter(self.roles().into_iter().filter(|role| self.runs_here(*role)));
        roles.iter().try_for_each(|role| self.check_disk(*role))?;
        let _stopped = roles.iter().map(|role| self.lock(*role)).collect::<Result<Vec<_>, _>>()?;
        let without = Vec::from_iter(without.iter().map(|party| party.0));
        let text =
            format!("# Written by `arma recover`.\nversion = {VERSION}\nwithout = {without:?}\n");
        let aside = if roles.contains(&Role::Consenter) { self.give_up_journal()? } else { None };
        for mark in roles.into_iter().filter(is_marked).map(|role| self.restored_mark(role)) {
            replace_file(&mark, text.as_bytes()).map_err(FolderError::cannot("write", &mark))?;
        }
        Ok(aside)
    }

    /// Whether this folder has the role's data, or at least its key.
    pub fn runs_here(&self, role: Role) -> bool {
        self.node_dir(role).exists() || key_path(&self.dir, role).exists()
    }

    fn restored_mark(&self, role: Role) -> PathBuf {
        self.node_dir(role).join("restored.toml")
    }

    fn unmark_restored(&self, role: Role) -> Result<(), FolderError> {
        let mark = self.restored_mark(role);
        let remove = || fs::remove_file(&mark).and_then(|()| sync_parent(&mark));
        mark.exists()
            .then(remove)
            .transpose()
            .map(drop)
            .map_err(FolderError::cannot("remove", &mark))
    }

    /// Declares that the stopped party's journal is lost. One that is still there is damaged or out
    /// of date, so it is moved aside, to the path that is returned.
    pub fn rejoin(&self) -> Result<Option<PathBuf>, FolderError> {
        let _stopped = self.lock(Role::Consenter)?;
        self.unmark_restored(Role::Consenter)?;
        self.give_up_journal()
    }

    pub(super) fn give_up_journal(&self) -> Result<Option<PathBuf>, FolderError> {
        // The record comes first: a crash in between must not leave a party that looks new.
        self.record("lost")?;
        self.forget_journal_end()?;
        let journal = self.journal_dir();
        let is_empty = |mut entries: fs::ReadDir| entries.next().is_none();
        if !journal.exists() || fs::read_dir(&journal).is_ok_and(is_empty) {
            return Ok(None);
        }
        let mut names = (1u64..).map(|number| journal.with_extension(format!("aside-{number}")));
        let aside = names.find(|name| !name.exists()).expect("a folder has finitely many entries");
        fs::rename(&journal, &aside)
            .and_then(|()| sync_parent(&aside))
            .map_err(FolderError::cannot("move", &journal))?;
        Ok(Some(aside))
    }

    fn record(&self, state: &str) -> Result<(), FolderError> {
        let text = format!(
            "# Written by arma, to notice a lost data folder. Never edit or remove it: after losing\n\
             # a disk, use `arma rejoin`.\n\
             version = {VERSION}\n\
             consenter = \"{state}\"\n"
        );
        let path = self.dir.join(PAST_FILE);
        replace_file(&path, text.as_bytes()).map_err(|cause| {
            let remedy = "the consenter needs its party's folder to be writable";
            FolderError::new(&path, format!("cannot write it: {cause}; {remedy}"))
        })
    }
}
