//! The real disk: direct I/O through the io_uring of the glommio executor that polls it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};
use std::{fs, io};

use glommio::GlommioError;
use glommio::io::{Directory, DmaBuffer, DmaFile, OpenOptions};
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use crate::name::FileName;
use crate::plain::{names_in, path_in};
use crate::turns::Turns;
use crate::{BLOCK_BYTES, Disk, LogError, ReadDisk};

/// Enough for the last segment and a few readers further back.
const OPEN_FILES: usize = 4;
const WRITER_WAIT: Duration = Duration::from_secs(30);
const PROBE_FILE: &str = "probe";

/// On tmpfs, which has no disk to go to directly, it reads and writes through the page cache.
#[derive(Debug)]
pub struct UringDisk {
    path: PathBuf,
    directory: Directory,
    /// The most recently used is last.
    files: RefCell<VecDeque<(String, Rc<DmaFile>)>>,
    /// Stays open whatever is read meanwhile, so that its sync reports its writes' errors.
    written: RefCell<Option<(String, Rc<DmaFile>)>>,
    /// glommio panics if a file is removed while it is being opened.
    naming: Turns,
}

impl UringDisk {
    /// Creates the folder and any missing parents, durably. Needs a glommio executor.
    pub async fn open(folder: &Path) -> Result<Self, LogError> {
        let failed =
            |action| move |cause| LogError::Io { action, file: path_in(folder, ""), cause };
        create_durably(folder).map_err(failed("create"))?;
        // glommio cannot open a relative path.
        let path = std::path::absolute(folder).map_err(failed("open"))?;
        probe(&path.join(PROBE_FILE)).await.map_err(failed("write to"))?;
        outwait_dead_writer(&path).await.map_err(failed("lock"))?;
        let directory = Directory::open(&path).await.map_err(cause).map_err(failed("open"))?;
        Ok(Self {
            path,
            directory,
            files: RefCell::default(),
            written: RefCell::default(),
            naming: Turns::default(),
        })
    }

    async fn file(&self, name: &str, create: bool) -> io::Result<Rc<DmaFile>> {
        if let Some(file) = self.already_open(name) {
            return Ok(file);
        }
        let _turn = self.naming.take().await;
        if let Some(file) = self.already_open(name) {
            return Ok(file);
        }
        let mut options = OpenOptions::new();
        options.read(true).write(true).create_new(create).custom_flags(libc::O_DSYNC);
        let file = options.dma_open(self.path.join(name)).await.map_err(cause);
        let file = Rc::new(file.map_err(explain_refusal)?);
        let mut files = self.files.borrow_mut();
        if files.len() == OPEN_FILES {
            files.pop_front();
        }
        files.push_back((name.to_owned(), Rc::clone(&file)));
        Ok(file)
    }

    fn already_open(&self, name: &str) -> Option<Rc<DmaFile>> {
        if let Some((_, file)) = self.written.borrow().as_ref().filter(|(open, _)| open == name) {
            return Some(Rc::clone(file));
        }
        let mut files = self.files.borrow_mut();
        let position = files.iter().position(|(open, _)| open == name)?;
        let used = files.remove(position)?;
        files.push_back(used);
        files.back().map(|(_, file)| Rc::clone(file))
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
        self.file(name, false).await?.file_size().await.map_err(cause)
    }

    async fn read_at(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let file = self.file(name, false).await?;
        let mut filled = 0;
        while filled < into.len() && filled.is_multiple_of(BLOCK_BYTES) {
            let read = file.read_at_aligned(offset + filled as u64, into.len() - filled).await;
            let read = read.map_err(cause)?;
            if read.is_empty() {
                break;
            }
            into[filled..][..read.len()].copy_from_slice(&read);
            filled += read.len();
        }
        Ok(filled)
    }
}

impl Disk for UringDisk {
    type Buffer = DmaBuffer;

    fn buffer(&self, len: usize) -> DmaBuffer {
        glommio::allocate_dma_buffer(len)
    }

    async fn create(&self, name: &str) -> io::Result<()> {
        self.file(name, true).await.map(drop)
    }

    async fn preallocate(&self, name: &str, size: u64) -> io::Result<()> {
        let file = self.file(name, false).await?;
        match file.pre_allocate(size, false).await.map_err(cause) {
            // Such a filesystem finds the space at each write.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::OPNOTSUPP) => {
                file.truncate(size).await.map_err(cause)
            }
            outcome => outcome,
        }
    }

    async fn write_at(&self, name: &str, offset: u64, buffer: DmaBuffer) -> io::Result<()> {
        let file = self.file(name, false).await?;
        let earlier = self.written.replace(Some((name.to_owned(), Rc::clone(&file))));
        if earlier.is_none_or(|(_, earlier)| !Rc::ptr_eq(&earlier, &file)) {
            mark_as_written(&file)?;
        }
        let len = buffer.len();
        match file.write_at(buffer, offset).await.map_err(cause).map_err(explain_refusal)? {
            written if written == len => Ok(()),
            written => Err(io::Error::other(format!(
                "only {written} of {len} bytes were written; check the disk and its free space"
            ))),
        }
    }

    /// Files are open with `O_DSYNC`, so the kernel syncs as part of the write. That saves the
    /// core one wake-up for each.
    async fn write_synced(&self, name: &str, offset: u64, buffer: DmaBuffer) -> io::Result<()> {
        self.write_at(name, offset, buffer).await
    }

    async fn truncate(&self, name: &str, size: u64) -> io::Result<()> {
        self.file(name, false).await?.truncate(size).await.map_err(cause)
    }

    async fn sync(&self, name: &str) -> io::Result<()> {
        self.file(name, false).await?.fdatasync().await.map_err(cause)
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        let _turn = self.naming.take().await;
        glommio::io::remove(self.path.join(name)).await.map_err(cause)?;
        self.files.borrow_mut().retain(|(open, _)| open != name);
        self.written.borrow_mut().take_if(|(open, _)| open == name);
        Ok(())
    }

    async fn sync_folder(&self) -> io::Result<()> {
        self.directory.sync().await.map_err(cause)
    }
}

/// Finds out at start-up whether direct I/O works here.
///
/// It also keeps the device off glommio's polled ring, on which an executor spins for as long as
/// a write takes. glommio picks the ring by trying to read the first file that a thread opens on
/// a device, and that fails on this one, which is open only for writing.
async fn probe(path: &Path) -> io::Result<()> {
    let file = OpenOptions::new().write(true).create(true).dma_open(path).await;
    let removed = fs::remove_file(path);
    file.map_err(cause).map_err(explain_refusal)?.close().await.map_err(cause)?;
    removed
}

/// The lock lasts as long as the kernel holds the file, which a write under way makes it do even
/// after the process is dead.
#[allow(unsafe_code)]
fn mark_as_written(file: &DmaFile) -> io::Result<()> {
    // SAFETY: `file` keeps its descriptor open for as long as it is borrowed here.
    let descriptor = unsafe { BorrowedFd::borrow_raw(file.as_raw_fd()) };
    Ok(flock(descriptor, FlockOperation::LockShared)?)
}

/// A killed process's last write may still be on its way, and must not land after recovery. It
/// went to the newest file, or to the newest segment if mends came after that.
async fn outwait_dead_writer(folder: &Path) -> io::Result<()> {
    let mut names: Vec<_> = names_in(folder)?.iter().filter_map(|n| FileName::parse(n)).collect();
    names.sort_unstable_by_key(|name| std::cmp::Reverse(name.sequence));
    let segment = names.iter().find(|name| name.is_segment());
    for name in names.first().into_iter().chain(segment) {
        let (file, began) = (fs::File::open(folder.join(name.to_string()))?, Instant::now());
        while let Err(errno) = flock(&file, FlockOperation::NonBlockingLockExclusive) {
            if errno != Errno::WOULDBLOCK {
                return Err(errno.into());
            } else if began.elapsed() > WRITER_WAIT {
                return Err(io::Error::other(format!("another process is still writing {name}")));
            }
            glommio::timer::sleep(Duration::from_millis(5)).await;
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

/// The system's own error, as the caller names the file.
fn cause(error: GlommioError<()>) -> io::Error {
    match error {
        GlommioError::IoError(source) | GlommioError::EnhancedIoError { source, .. } => source,
        other => other.into(),
    }
}

fn explain_refusal(error: io::Error) -> io::Error {
    if Errno::from_io_error(&error) != Some(Errno::INVAL) {
        return error;
    }
    let why = "the filesystem refuses direct I/O; put the data folder on ext4, XFS or tmpfs";
    io::Error::new(io::ErrorKind::Unsupported, why)
}
