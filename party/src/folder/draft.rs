//! Files that appear together or not at all, and never in place of others.
//!
//! They are written and synced in a hidden folder beside where they belong, then moved there.

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use arma_wire::SecretKey;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::FolderError;
use super::durable::{create_durably, folder_of, missing_folders};

#[derive(Default)]
pub(super) struct Draft {
    files: Vec<NewFile>,
}

struct NewFile {
    /// Within the folder that the draft is published in.
    path: PathBuf,
    bytes: Vec<u8>,
    mode: u32,
}

impl Draft {
    pub(super) fn add(&mut self, path: impl Into<PathBuf>, text: String) {
        self.add_bytes(path.into(), text.into(), false);
    }

    pub(super) fn add_key(&mut self, path: impl Into<PathBuf>, key: &SecretKey) {
        self.add_bytes(path.into(), key.to_file().into(), true);
    }

    pub(super) fn add_bytes(&mut self, path: PathBuf, bytes: Vec<u8>, is_secret: bool) {
        self.files.push(NewFile { path, bytes, mode: if is_secret { 0o600 } else { 0o644 } });
    }

    pub(super) fn publish_file(path: &Path, text: String) -> Result<(), FolderError> {
        let name =
            path.file_name().ok_or_else(|| FolderError::new(path, "name a file to write"))?;
        let mut draft = Self::default();
        draft.add(name, text);
        draft.publish(folder_of(path))
    }

    /// The files appear in `dir` in the order in which they were added.
    pub(super) fn publish(self, dir: &Path) -> Result<(), FolderError> {
        let mut entries: Vec<&Path> =
            self.files.iter().filter_map(|file| file.path.iter().next()).map(Path::new).collect();
        entries.dedup();
        let mut places = entries.iter().rev().map(|entry| dir.join(entry));
        if let Some(taken) = places.find(|place| place.symlink_metadata().is_ok()) {
            let message = "this already exists, and arma never overwrites; choose another place, \
                           or move it away";
            return Err(FolderError::new(&taken, message));
        }
        let made = missing_folders(dir);
        let hidden = dir.join(format!(".arma-draft-{:016x}", rand::random::<u64>()));
        let outcome = create_durably(dir)
            .and_then(|()| self.write(&hidden))
            .and_then(|()| move_all(&entries, &hidden, dir));
        // Tidying up is best effort: its failure would only hide the error that matters.
        let _ = fs::remove_dir_all(&hidden);
        if outcome.is_err() {
            let _ = made.into_iter().try_for_each(fs::remove_dir);
        }
        outcome.map_err(FolderError::cannot("write in", dir))
    }

    fn write(&self, hidden: &Path) -> io::Result<()> {
        let mut written = BTreeSet::new();
        for file in &self.files {
            let path = hidden.join(&file.path);
            fs::create_dir_all(path.parent().unwrap_or(hidden))?;
            let mut options = OpenOptions::new();
            options.write(true).create_new(true).mode(file.mode);
            options.open(path)?.write_all(&file.bytes)?;
            written.extend(file.path.ancestors());
        }
        // Syncing after all the writes lets the file system commit them together.
        written.into_iter().try_for_each(|path| File::open(hidden.join(path))?.sync_all())
    }
}

fn move_all(entries: &[&Path], from: &Path, to: &Path) -> io::Result<()> {
    for (at, entry) in entries.iter().enumerate() {
        if let Err(error) = move_to_new(&from.join(entry), &to.join(entry)) {
            for moved in &entries[..at] {
                fs::rename(to.join(moved), from.join(moved))?;
            }
            return Err(error);
        }
    }
    File::open(to)?.sync_all()
}

fn move_to_new(from: &Path, to: &Path) -> io::Result<()> {
    match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // NFS and some FUSE file systems lack the flag.
        Err(Errno::INVAL) if to.symlink_metadata().is_err() => fs::rename(from, to),
        outcome => Ok(outcome?),
    }
}
