//! Copies a log while its node runs. The copy is what a power cut could have left.
//!
//! Sealed files do not change while a [`Hold`] keeps the log's chores waiting. A file that is still
//! written is copied from its end to its start. Groups are written one after another, so whatever the
//! copy has of one, it has all of those before it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::aligned::Aligned;
use crate::name::FileName;
use crate::plain::{names_in, open_direct, path_in};
use crate::writer::SPARE_BYTES;
use crate::{BLOCK_BYTES, LogError};

const PIECE_BYTES: usize = 1 << 20;

/// While it lives, the log removes and replaces no file.
#[derive(Debug)]
pub struct Hold {
    folder: PathBuf,
    _locked: File,
}

impl Hold {
    /// Waits for any chore that is under way.
    pub fn take(folder: &Path) -> Result<Self, LogError> {
        let locked = File::open(folder).and_then(|file| file.lock_shared().map(|()| file));
        Ok(Self { folder: folder.to_owned(), _locked: locked.map_err(failed("lock", folder, ""))? })
    }

    /// Copies the files that are still written. That fixes the moment of the copy: it has all that
    /// was synced before this call, once [`Copying::finish`] has added the others.
    pub fn begin_copy(self, to: &Path) -> Result<Copying, LogError> {
        let names = self.list().map_err(failed("list", &self.folder, ""))?;
        let (last, last_segment) =
            (names.last().copied(), names.iter().copied().rfind(|name| name.is_segment()));
        let (open, sealed): (Vec<_>, _) =
            names.into_iter().partition(|name| [last, last_segment].contains(&Some(*name)));
        fs::create_dir_all(to).map_err(failed("create", to, ""))?;
        let bytes = self.copy(&open, to, true)?;
        Ok(Copying { hold: self, to: to.to_owned(), sealed, bytes })
    }

    fn copy(&self, names: &[FileName], to: &Path, are_open: bool) -> Result<u64, LogError> {
        let copy_one = |name: &FileName| {
            let name = name.to_string();
            let source = open_direct(&self.folder.join(&name), false, 0).map_err(failed(
                "read",
                &self.folder,
                &name,
            ))?;
            copy_file(&source, &to.join(&name), are_open).map_err(failed("copy to", to, &name))
        };
        names.iter().map(copy_one).sum()
    }

    /// Oldest first. A listing may miss a file that is made meanwhile, and show a later one.
    fn list(&self) -> io::Result<Vec<FileName>> {
        let list = || {
            io::Result::Ok(Vec::from_iter(
                names_in(&self.folder)?.iter().filter_map(|it| FileName::parse(it)),
            ))
        };
        let newest = list()?.iter().map(|name| name.sequence).max();
        let mut names = list()?;
        names.retain(|name| Some(name.sequence) <= newest);
        names.sort_by_key(|name| name.sequence);
        Ok(names)
    }
}

#[derive(Debug)]
pub struct Copying {
    hold: Hold,
    to: PathBuf,
    sealed: Vec<FileName>,
    bytes: u64,
}

impl Copying {
    /// Makes the copy whole and durable, and gives its count of bytes.
    pub fn finish(self) -> Result<u64, LogError> {
        let bytes = self.bytes + self.hold.copy(&self.sealed, &self.to, false)?;
        File::open(&self.to)
            .and_then(|folder| folder.sync_all())
            .map_err(failed("sync", &self.to, ""))?;
        Ok(bytes)
    }
}

/// Pieces of zeros become holes.
fn copy_file(source: &File, to: &Path, is_open: bool) -> io::Result<u64> {
    let (size, copy) = (source.metadata()?.len(), File::create_new(to)?);
    let (mut piece, mut again, mut bytes) =
        (Aligned::new(PIECE_BYTES), Aligned::new(PIECE_BYTES), 0);
    for offset in
        (0..size.div_ceil(PIECE_BYTES as u64)).rev().map(|number| number * PIECE_BYTES as u64)
    {
        read_piece(source, offset, &mut piece)?;
        // Within one read the order is the disk's choice, so it counts only if nothing has changed.
        while is_open
            && read_piece(source, offset, &mut again).map(|()| piece.as_mut() != again.as_mut())?
        {
            std::mem::swap(&mut piece, &mut again);
        }
        let piece = &piece.as_mut()[..PIECE_BYTES.min((size - offset) as usize)];
        if piece.iter().any(|byte| *byte != 0) {
            copy.write_all_at(piece, offset)?;
            bytes += piece.len() as u64;
        }
    }
    // The file may have grown since, and a torn group must not reach the copy's last block.
    let has_grown = source.metadata()?.len() > size;
    copy.set_len(if has_grown { size + SPARE_BYTES } else { size })?;
    copy.sync_all().map(|()| bytes)
}

fn read_piece(source: &File, offset: u64, into: &mut Aligned) -> io::Result<()> {
    let (into, mut filled) = (into.as_mut(), 0);
    while filled < into.len() && filled.is_multiple_of(BLOCK_BYTES) {
        match source.read_at(&mut into[filled..], offset + filled as u64)? {
            0 => break,
            count => filled += count,
        }
    }
    into[filled..].fill(0);
    Ok(())
}

fn failed(action: &'static str, folder: &Path, name: &str) -> impl FnOnce(io::Error) -> LogError {
    let file = path_in(folder, name);
    move |cause| LogError::Io { action, file, cause }
}
