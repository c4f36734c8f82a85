//! The real disk: direct I/O through a core's [`Ring`].

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};

use io_uring::types::FsyncFlags;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use crate::aligned::Aligned;
use crate::name::FileName;
use crate::plain::{names_in, open_direct, path_in};
use crate::ring::{Helper, Ring, is_passing};
use crate::turns::Turns;
use crate::{BLOCK_BYTES, Disk, LogError, ReadDisk};

/// Enough for the last segment, a chore, and a few readers further back.
const OPEN_FILES: usize = 6;
const WRITER_WAIT: Duration = Duration::from_secs(30);

/// On tmpfs, which has no disk to go to directly, it reads and writes through the page cache.
#[derive(Debug)]
pub struct UringDisk {
    ring: Rc<Ring>,
    path: PathBuf,
    directory: Rc<File>,
    /// The most recently used is last.
    files: RefCell<VecDeque<(String, Rc<File>)>>,
    /// No file is opened while a name passes from one to another.
    naming: Turns,
}

impl UringDisk {
    /// Creates the folder and any missing parents, durably.
    pub async fn open(ring: Rc<Ring>, folder: &Path) -> Result<Self, LogError> {
        let failed =
            |action| move |cause| LogError::Io { action, file: path_in(folder, ""), cause };
        create_durably(folder).map_err(failed("create"))?;
        let path = std::path::absolute(folder).map_err(failed("open"))?;
        rustix::fs::access(&path, rustix::fs::Access::WRITE_OK)
            .map_err(io::Error::from)
            .map_err(failed("write to"))?;
        let watched = path.clone();
        ring.call(Helper::Slow, move || outwait_dead_writer(&watched))
            .await
            .map_err(failed("lock"))?;
        let directory = Rc::new(File::open(&path).map_err(failed("open"))?);
        Ok(Self { ring, path, directory, files: RefCell::default(), naming: Turns::default() })
    }

    async fn file(&self, name: &str) -> io::Result<Rc<File>> {
        if let Some(file) = self.already_open(name) {
            return Ok(file);
        }
        let _turn = self.naming.take().await;
        if let Some(file) = self.already_open(name) {
            return Ok(file);
        }
        // With `O_DSYNC` the kernel syncs as part of each write, which saves the core a wake-up.
        let file =
            open_direct(&self.path.join(name), true, libc::O_DSYNC).map_err(explain_refusal)?;
        // The lock lasts as long as the kernel holds the file, which a write under way makes it do
        // even after the process is dead.
        file.lock_shared()?;
        let (file, mut files) = (Rc::new(file), self.files.borrow_mut());
        if files.len() == OPEN_FILES {
            files.pop_front();
        }
        files.push_back((name.to_owned(), Rc::clone(&file)));
        Ok(file)
    }

    fn already_open(&self, name: &str) -> Option<Rc<File>> {
        let mut files = self.files.borrow_mut();
        let position = files.iter().position(|(open, _)| open == name)?;
        let used = files.remove(position)?;
        files.push_back(used);
        files.back().map(|(_, file)| Rc::clone(file))
    }

    fn close(&self, name: &str) {
        self.files.borrow_mut().retain(|(open, _)| open != name);
    }

    async fn change_names(&self, from: &str, to: &str, flags: RenameFlags) -> io::Result<()> {
        let _turn = self.naming.take().await;
        self.close(from);
        self.close(to);
        let (from, to) = (self.path.join(from), self.path.join(to));
        self.ring.call(Helper::Quick, move || Ok(renameat_with(CWD, &from, CWD, &to, flags)?)).await
    }
}

impl ReadDisk for UringDisk {
    fn path_of(&self, name: &str) -> String {
        path_in(&self.path, name)
    }

    async fn list(&self) -> io::Result<Vec<String>> {
        names_in(&self.path)
    }

    async fn size(&self, name: &str) -> io::Result<u64> {
        Ok(fs::metadata(self.path.join(name))?.len())
    }

    async fn read_at(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let (file, mut buffer, mut filled) = (self.file(name).await?, Aligned::new(into.len()), 0);
        while filled < into.len() && filled.is_multiple_of(BLOCK_BYTES) {
            let count;
            (buffer, count) = self.ring.read(&file, offset + filled as u64, buffer, filled).await;
            match count {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if is_passing(&error) => {}
                Err(error) => return Err(explain_refusal(error)),
            }
        }
        into[..filled].copy_from_slice(&buffer.as_mut()[..filled]);
        Ok(filled)
    }
}

impl Disk for UringDisk {
    type Buffer = Aligned;

    fn buffer(&self, len: usize) -> Aligned {
        Aligned::new(len)
    }

    async fn create(&self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        let create = move || File::options().write(true).create_new(true).open(path).map(drop);
        self.ring.call(Helper::Quick, create).await
    }

    async fn preallocate(&self, name: &str, size: u64) -> io::Result<()> {
        match self.ring.allocate(&self.file(name).await?, size).await {
            // Such a filesystem finds the space at each write.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::OPNOTSUPP) => {
                self.truncate(name, size).await
            }
            outcome => outcome,
        }
    }

    async fn write_at(&self, name: &str, offset: u64, buffer: Aligned) -> io::Result<()> {
        let file = self.file(name).await?;
        let write = async |buffer, start| {
            self.ring.write(&file, offset + start as u64, buffer, start).await
        };
        write_whole(buffer, write).await.map_err(explain_refusal)
    }

    async fn write_synced(&self, name: &str, offset: u64, buffer: Aligned) -> io::Result<()> {
        self.write_at(name, offset, buffer).await
    }

    async fn truncate(&self, name: &str, size: u64) -> io::Result<()> {
        let path = self.path.join(name);
        self.ring
            .call(Helper::Slow, move || File::options().write(true).open(path)?.set_len(size))
            .await
    }

    async fn sync(&self, name: &str) -> io::Result<()> {
        self.ring.sync(&self.file(name).await?, FsyncFlags::DATASYNC).await
    }

    /// Whoever closes a removed file last has to free its space, and that should not be the core.
    async fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        self.close(name);
        let removed = self.ring.call(Helper::Slow, move || fs::remove_file(path)).await;
        self.close(name);
        removed
    }

    async fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change_names(from, to, RenameFlags::empty()).await
    }

    async fn swap(&self, one: &str, other: &str) -> io::Result<()> {
        self.change_names(one, other, RenameFlags::EXCHANGE).await.map_err(|error| {
            match error.kind() {
                io::ErrorKind::InvalidInput => io::ErrorKind::Unsupported.into(),
                _ => error,
            }
        })
    }

    async fn sync_folder(&self) -> io::Result<()> {
        self.ring.sync(&self.directory, FsyncFlags::empty()).await
    }

    fn is_linked(&self, name: &str) -> bool {
        fs::symlink_metadata(self.path.join(name))
            .map_or(true, |it| it.nlink() > 1 || !it.is_file())
    }

    fn try_lock(&self) -> bool {
        !matches!(self.directory.try_lock(), Err(TryLockError::WouldBlock))
    }

    fn unlock(&self) {
        self.directory.unlock().ok();
    }
}

/// A write may stop short with nothing wrong. The rest then goes from the start of its block, and
/// names the cause if there was one.
async fn write_whole(
    mut buffer: Aligned,
    write: impl AsyncFn(Aligned, usize) -> (Aligned, io::Result<usize>),
) -> io::Result<()> {
    let (len, mut written) = (buffer.as_mut().len(), 0);
    while written < len {
        let count;
        (buffer, count) = write(buffer, written).await;
        match count {
            Ok(..BLOCK_BYTES) => return Err(io::Error::other("the disk took less than a block")),
            Ok(count) => written += count - count % BLOCK_BYTES,
            Err(error) if is_passing(&error) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// A killed process's last write may still be on its way, and must not land after recovery. It
/// went to the newest file, or to the newest segment if mends came after that.
fn outwait_dead_writer(folder: &Path) -> io::Result<()> {
    let mut names: Vec<_> = names_in(folder)?.iter().filter_map(|n| FileName::parse(n)).collect();
    names.sort_unstable_by_key(|name| std::cmp::Reverse(name.sequence));
    let segment = names.iter().find(|name| name.is_segment());
    for name in names.first().into_iter().chain(segment) {
        let (file, began) = (File::open(folder.join(name.to_string()))?, Instant::now());
        while let Err(error) = file.try_lock() {
            if let TryLockError::Error(error) = error {
                return Err(error);
            } else if began.elapsed() > WRITER_WAIT {
                return Err(io::Error::other(format!("another process is still writing {name}")));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    Ok(())
}

/// A folder that exists may be one that a killed process made and never synced.
fn create_durably(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    for parent in fs::canonicalize(folder)?.ancestors().skip(1) {
        // No process of this user made an entry in a folder that it cannot write to.
        if rustix::fs::access(parent, rustix::fs::Access::WRITE_OK).is_err() {
            break;
        }
        match fs::File::open(parent) {
            Ok(parent) => parent.sync_all()?,
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => break,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn explain_refusal(error: io::Error) -> io::Error {
    if Errno::from_io_error(&error) != Some(Errno::INVAL) {
        return error;
    }
    let why = "the filesystem refuses direct I/O; put the data folder on ext4, XFS or tmpfs";
    io::Error::new(io::ErrorKind::Unsupported, why)
}

#[cfg(test)]
mod tests {
    use futures_lite::future::block_on;

    use super::*;

    /// Gives what a disk holds after it has answered one write of five blocks with these results.
    fn written_with(results: Vec<io::Result<usize>>) -> io::Result<Vec<u8>> {
        let mut buffer = Aligned::new(5 * BLOCK_BYTES);
        (1..)
            .zip(buffer.as_mut().chunks_mut(BLOCK_BYTES))
            .for_each(|(byte, block)| block.fill(byte));
        let (disk, results) = (RefCell::new(Vec::new()), RefCell::new(results.into_iter()));
        let write = async |mut buffer: Aligned, start: usize| {
            let result = results.borrow_mut().next().expect("no write follows the last");
            let count = *result.as_ref().unwrap_or(&0);
            disk.borrow_mut().truncate(start);
            disk.borrow_mut().extend(&buffer.as_mut()[start..start + count]);
            (buffer, result)
        };
        block_on(write_whole(buffer, write))?;
        Ok(disk.take().chunks(BLOCK_BYTES).map(|block| block[BLOCK_BYTES - 1]).collect())
    }

    #[test]
    fn the_rest_of_a_short_write_is_written() {
        let results = vec![
            Ok(BLOCK_BYTES),
            Err(Errno::INTR.into()),
            Ok(BLOCK_BYTES + 512),
            Ok(3 * BLOCK_BYTES),
        ];
        assert_eq!(written_with(results).unwrap(), [1, 2, 3, 4, 5]);
    }

    #[test]
    fn a_short_write_with_a_cause_ends_with_that_cause() {
        let error = written_with(vec![Ok(BLOCK_BYTES), Err(Errno::NOSPC.into())]).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
        assert!(written_with(vec![Ok(0)]).is_err());
    }
}
