//! A folder read with ordinary blocking calls, for tools that run while no node does.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::ReadDisk;

/// Needs neither io_uring nor the right to write. Any `block_on` can drive it.
#[derive(Clone, Debug)]
pub struct PlainDisk {
    folder: PathBuf,
}

impl PlainDisk {
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self { folder: folder.into() }
    }
}

impl ReadDisk for PlainDisk {
    fn path_of(&self, name: &str) -> String {
        path_in(&self.folder, name)
    }

    async fn list(&self) -> io::Result<Vec<String>> {
        names_in(&self.folder)
    }

    async fn size(&self, name: &str) -> io::Result<u64> {
        Ok(fs::metadata(self.folder.join(name))?.len())
    }

    async fn read_at(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let file = File::open(self.folder.join(name))?;
        let len = file.metadata()?.len().saturating_sub(offset).min(into.len() as u64) as usize;
        file.read_exact_at(&mut into[..len], offset)?;
        Ok(len)
    }
}

/// With control characters escaped, since anyone may have named a file.
pub(crate) fn path_in(folder: &Path, name: &str) -> String {
    let path = if name.is_empty() { folder.to_owned() } else { folder.join(name) };
    let escape =
        |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
    path.to_string_lossy().chars().map(escape).collect()
}

pub(crate) fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    let name_of = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    fs::read_dir(folder)?.map(|entry| entry.map(name_of)).collect()
}

/// Opens a file for direct I/O, unless it is on tmpfs.
pub(crate) fn open_direct(path: &Path, to_write: bool, flags: i32) -> io::Result<File> {
    const TMPFS_MAGIC: i128 = 0x0102_1994;
    let direct = if i128::from(rustix::fs::statfs(path)?.f_type) == TMPFS_MAGIC {
        0
    } else {
        libc::O_DIRECT
    };
    File::options().read(true).write(to_write).custom_flags(flags | direct).open(path)
}
