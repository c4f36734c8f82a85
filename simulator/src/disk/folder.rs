//! The operations that a log performs.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::task::Poll;
use std::time::Duration;

use arma_roles::node::LogId;
use arma_storage::{BLOCK_BYTES, Disk, ReadDisk};

use super::file::{Change, File};
use super::{Drive, Entries, State, Undo};

const SLOWEST_OPERATION: Duration = Duration::from_micros(100);

#[derive(Debug)]
pub(crate) struct Folder {
    pub(super) drive: Drive,
    pub(super) log: LogId,
}

impl Folder {
    /// Whether the simulation caused this error on purpose.
    pub(crate) fn injected(error: &io::Error) -> bool {
        matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::Other)
    }

    async fn take_up_to(&self, most: Duration) {
        let end = {
            let state = &mut *self.drive.0.borrow_mut();
            let end = state.now + Duration::from_nanos(1) + state.dice.up_to(most);
            state.endings.push(end);
            end
        };
        poll_fn(|_| if self.drive.0.borrow().now < end { Poll::Pending } else { Poll::Ready(()) })
            .await;
    }

    async fn operate<T>(
        &self,
        effect: impl FnOnce(&mut Entries) -> io::Result<T>,
    ) -> io::Result<T> {
        self.take_up_to(SLOWEST_OPERATION).await;
        effect(self.drive.0.borrow_mut().folders.entry(self.log).or_default())
    }

    /// Says whether the sync succeeds.
    async fn await_sync(&self) -> io::Result<()> {
        let slowest = self.drive.0.borrow().slowest_sync;
        self.take_up_to(slowest).await;
        let fails = std::mem::take(&mut self.drive.0.borrow_mut().next_sync_fails);
        if fails { Err(io::Error::other("the sync failed")) } else { Ok(()) }
    }

    fn need_room(&self) -> io::Result<()> {
        if self.drive.0.borrow().is_full { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }
}

impl Entries {
    fn file(&mut self, name: &str) -> io::Result<&mut File> {
        self.files.get_mut(name).ok_or(ErrorKind::NotFound.into())
    }
}

/// Direct I/O takes only whole blocks.
fn need_aligned(offset: u64, len: usize) -> io::Result<usize> {
    let is_aligned = [offset as usize, len].iter().all(|n| n.is_multiple_of(BLOCK_BYTES));
    if is_aligned { Ok(offset as usize) } else { Err(ErrorKind::InvalidInput.into()) }
}

impl ReadDisk for Folder {
    fn path_of(&self, name: &str) -> String {
        format!("{}/{name}", self.log.folder_name())
    }

    async fn list(&self) -> io::Result<Vec<String>> {
        self.operate(|entries| Ok(entries.files.keys().rev().cloned().collect())).await
    }

    async fn size(&self, name: &str) -> io::Result<u64> {
        self.operate(|entries| Ok(entries.file(name)?.size() as u64)).await
    }

    async fn read_at(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let offset = need_aligned(offset, into.len())?;
        self.operate(|entries| Ok(entries.file(name)?.read(offset, into))).await
    }
}

impl Disk for Folder {
    type Buffer = Vec<u8>;

    fn buffer(&self, len: usize) -> Vec<u8> {
        vec![0xdb; len]
    }

    async fn create(&self, name: &str) -> io::Result<()> {
        self.need_room()?;
        self.operate(|entries| {
            entries.files.insert(name.to_owned(), File::default());
            entries.unsynced.push(Undo::Create(name.to_owned()));
            Ok(())
        })
        .await
    }

    async fn preallocate(&self, name: &str, size: u64) -> io::Result<()> {
        self.need_room()?;
        self.operate(|entries| {
            entries
                .file(name)
                .map(|file| file.change(Change::Resize(file.size().max(size as usize))))
        })
        .await
    }

    /// A full disk refuses even reserved space, as a copy-on-write file system does.
    async fn write_at(&self, name: &str, offset: u64, buffer: Vec<u8>) -> io::Result<()> {
        self.need_room()?;
        let offset = need_aligned(offset, buffer.len())?;
        self.operate(|entries| {
            let file = entries.file(name)?;
            if offset + buffer.len() > file.size() {
                return Err(ErrorKind::InvalidInput.into());
            }
            file.change(Change::Write(offset, buffer));
            Ok(())
        })
        .await
    }

    async fn truncate(&self, name: &str, size: u64) -> io::Result<()> {
        self.operate(|entries| {
            entries.file(name).map(|file| file.change(Change::Resize(size as usize)))
        })
        .await
    }

    /// What a failed sync did not store is gone, and no later sync brings it back.
    async fn sync(&self, name: &str) -> io::Result<()> {
        let outcome = self.await_sync().await;
        let State { folders, dice, .. } = &mut *self.drive.0.borrow_mut();
        let file = folders.entry(self.log).or_default().file(name)?;
        if outcome.is_ok() {
            file.sync()
        } else {
            file.lose_cache(dice)
        }
        outcome
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        self.operate(|entries| {
            let before = entries.files.remove(name).ok_or(ErrorKind::NotFound)?;
            entries.unsynced.push(Undo::Remove(name.to_owned(), before));
            Ok(())
        })
        .await
    }

    async fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.operate(|entries| {
            entries.file(from)?;
            let replaced = entries.rename(from, to);
            entries.unsynced.push(Undo::Rename(from.to_owned(), to.to_owned(), replaced));
            Ok(())
        })
        .await
    }

    async fn swap(&self, one: &str, other: &str) -> io::Result<()> {
        self.operate(|entries| {
            entries.swap(one, other);
            entries.unsynced.push(Undo::Swap(one.to_owned(), other.to_owned()));
            Ok(())
        })
        .await
    }

    async fn sync_folder(&self) -> io::Result<()> {
        self.await_sync().await?;
        self.drive.0.borrow_mut().folders.entry(self.log).or_default().unsynced.clear();
        Ok(())
    }
}
