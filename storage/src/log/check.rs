//! Looking over all of a log's files.

use std::ops::RangeInclusive;

use super::Log;
use crate::index::Index;
use crate::scan::Depth;
use crate::survey::{BROKEN_SEAL, Survey, Torn};
use crate::{Damage, FileKind, LogError, ReadDisk};

/// How many faults, and how many remarks, a check spells out.
const LISTED: usize = 32;

/// The outcome of [`Log::check`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Checked {
    pub files: u64,
    pub bytes: u64,
    /// The first 32, oldest first.
    pub faults: Vec<Damage>,
    /// The first 32 things that do no harm: damage that a mend has replaced, traces of a crash.
    pub remarks: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileSummary {
    pub name: String,
    pub kind: FileKind,
    /// Including those that later files have replaced or withdrawn.
    pub keys: Option<RangeInclusive<u64>>,
    /// Including space that is reserved and unused.
    pub size_bytes: u64,
}

impl<D: ReadDisk> Log<D> {
    /// Reads every byte. In a log that was closed, it finds any one that has changed.
    /// Nothing may write to the log meanwhile.
    pub async fn check(&self) -> Result<Checked, LogError> {
        let catalog = self.state.borrow().catalog.clone();
        let tail = catalog.segments().next_back();
        let mut checked = Checked::default();
        for name in catalog.0.iter().chain(&self.repairs.unborn).copied() {
            let ending = self.repairs.ending_of(name, tail);
            let survey = Survey::of(&self.folder, name, Depth::Payloads, ending).await?;
            checked.files += 1;
            checked.bytes += self.folder.size(name).await?;
            let (file, is_born) = (self.folder.path_of(name), survey.is_born());
            for flaw in survey.flaws {
                let damage = self.folder.damage(name, flaw.offset, flaw.what);
                if flaw.keys.is_some_and(|keys| catalog.has_mended(name, &keys)) {
                    checked.remarks.push(format!("{damage}; a mend has replaced it"));
                } else {
                    checked.faults.push(damage);
                }
            }
            match survey.torn {
                Some(Torn { broken_seal: Some(offset), .. }) => {
                    checked.faults.push(Damage { file, offset, what: BROKEN_SEAL.to_owned() });
                }
                _ if !is_born && self.repairs.unborn.contains(&name) => {
                    checked.remarks.push(format!("a crash cut {file} short; a start removes it"));
                }
                Some(Torn { start, .. }) => checked
                    .remarks
                    .push(format!("a crash tore {file} at byte {start}; a start cuts it there")),
                None if !survey.writer.is_sealed && Some(name) == tail => {
                    checked.remarks.push(format!("{file} was not closed cleanly"));
                }
                None => {}
            }
            checked.faults.truncate(LISTED);
            checked.remarks.truncate(LISTED);
        }
        Ok(checked)
    }

    /// Oldest first. This reads the head of every record.
    pub async fn files(&self) -> Result<Vec<FileSummary>, LogError> {
        let catalog = self.state.borrow().catalog.clone();
        let mut files = Vec::new();
        for name in catalog.0 {
            files.push(FileSummary {
                name: name.to_string(),
                kind: name.kind,
                keys: self.with_index(name, Index::keys).await?,
                size_bytes: self.folder.size(name).await?,
            });
        }
        Ok(files)
    }
}
