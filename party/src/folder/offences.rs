//! What a party's nodes have found parties to do: one file in `offences/` for each party and offence.
//!
//! The file for two values is evidence, which anyone can check. The others hold a line that says
//! which node saw it first, and when.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use arma_wire::PartyId;
use arma_wire::health::Offence;

use super::durable::{create_durably, replace_file};
use super::{FolderError, PartyFolder};

/// The file of one party's offence.
#[derive(Clone, Debug)]
pub struct OffenceFile {
    pub party: PartyId,
    pub offence: Offence,
    pub path: PathBuf,
}

impl PartyFolder {
    pub fn offence_file(&self, party: PartyId, offence: Offence) -> OffenceFile {
        let path = self.dir.join("offences").join(format!("party-{party}-{}.txt", offence.name()));
        OffenceFile { party, offence, path }
    }

    /// Those that exist.
    pub fn offence_files(&self) -> Vec<OffenceFile> {
        let parties = (1..self.network().next_party_id().0).map(PartyId);
        let files = parties.flat_map(|party| Offence::ALL.map(|it| self.offence_file(party, it)));
        files.filter(|file| file.path.exists()).collect()
    }
}

impl OffenceFile {
    /// The first line that is stored stays, until the operator removes the file.
    pub fn keep(&self, line: &str) -> Result<(), FolderError> {
        static WRITER: Mutex<()> = Mutex::new(());
        let _only_one = WRITER.lock().unwrap_or_else(PoisonError::into_inner);
        let written = match fs::metadata(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                create_durably(super::durable::folder_of(&self.path))
                    .and_then(|()| replace_file(&self.path, format!("{line}\n").as_bytes()))
            }
            found => found.map(drop),
        };
        written.map_err(FolderError::cannot("write", &self.path))
    }
}
