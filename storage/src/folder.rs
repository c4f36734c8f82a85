//! A disk as a log uses it: errors name their file, and writes are counted.

use std::cell::Cell;
use std::fmt::Display;
use std::io;

use arma_wire::{Buffer, NetworkId};
use bytes::Bytes;

use crate::format::{block_ceiling, block_floor};
use crate::name::{FileName, Scratch};
use crate::{Damage, Disk, LogError, ReadDisk};

/// What a log has asked of its disk since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub writes: u64,
    pub written_bytes: u64,
    /// Of files and of the folder.
    pub syncs: u64,
}

#[derive(Debug)]
pub(crate) struct Folder<D> {
    pub(crate) disk: D,
    pub(crate) network: NetworkId,
    pub(crate) counters: Cell<Counters>,
}

impl<D: ReadDisk> Folder<D> {
    pub(crate) fn new(disk: D, network: NetworkId) -> Self {
        Self { disk, network, counters: Cell::default() }
    }

    pub(crate) fn path(&self) -> String {
        self.disk.path_of("")
    }

    pub(crate) fn path_of(&self, name: FileName) -> String {
        self.disk.path_of(&name.to_string())
    }

    pub(crate) fn damage(&self, name: FileName, offset: u64, what: String) -> Damage {
        Damage { file: self.path_of(name), offset, what }
    }

    /// The log's files, oldest first. Files with other endings are left alone.
    pub(crate) async fn list(&self) -> Result<Vec<FileName>, LogError> {
        let listed = self.disk.list().await.map_err(self.failed("list", ""))?;
        let ours = listed.iter().filter(|name| FileName::has_our_ending(name));
        let misnamed = |name: &str| LogError::Misnamed { file: self.disk.path_of(name) };
        let mut names = ours
            .map(|name| FileName::parse(name).ok_or_else(|| misnamed(name)))
            .collect::<Result<Vec<_>, _>>()?;
        names.sort_by_key(|name| name.sequence);
        match names.windows(2).find(|pair| pair[0].sequence == pair[1].sequence) {
            Some(pair) => Err(misnamed(&pair[1].to_string())),
            None => Ok(names),
        }
    }

    pub(crate) async fn size(&self, name: FileName) -> Result<u64, LogError> {
        let name = name.to_string();
        self.disk.size(&name).await.map_err(self.failed("read", &name))
    }

    /// From `start` to the end of the block that holds `end`, or to the end of the file.
    pub(crate) async fn read(
        &self,
        name: FileName,
        start: u64,
        end: u64,
    ) -> Result<Bytes, LogError> {
        let (name, floor) = (name.to_string(), block_floor(start));
        let mut buffer = Buffer::new((block_ceiling(end) - floor) as usize);
        let filled = self.disk.read_at(&name, floor, &mut buffer).await;
        let filled = filled.map_err(self.failed("read", &name))?;
        Ok(buffer.freeze().slice(filled.min((start - floor) as usize)..filled))
    }

    fn failed(&self, action: &'static str, name: &str) -> impl FnOnce(io::Error) -> LogError {
        move |cause| LogError::Io { action, file: self.disk.path_of(name), cause }
    }
}

impl<D: Disk> Folder<D> {
    pub(crate) async fn create(&self, name: impl Display) -> Result<(), LogError> {
        let name = name.to_string();
        self.disk.create(&name).await.map_err(self.failed("create", &name))
    }

    pub(crate) async fn preallocate(&self, name: impl Display, size: u64) -> Result<(), LogError> {
        let name = name.to_string();
        self.disk.preallocate(&name, size).await.map_err(self.failed("reserve space for", &name))
    }

    pub(crate) async fn write_synced(
        &self,
        name: impl Display,
        offset: u64,
        mut buffer: D::Buffer,
    ) -> Result<(), LogError> {
        let (name, bytes) = (name.to_string(), buffer.as_mut().len() as u64);
        self.counters.update(|so_far| Counters {
            writes: so_far.writes + 1,
            written_bytes: so_far.written_bytes + bytes,
            ..so_far
        });
        self.count_sync();
        self.disk
            .write_synced(&name, offset, buffer)
            .await
            .map_err(self.failed("write and sync", &name))
    }

    pub(crate) async fn truncate(&self, name: impl Display, size: u64) -> Result<(), LogError> {
        let name = name.to_string();
        self.disk.truncate(&name, size).await.map_err(self.failed("shorten", &name))
    }

    pub(crate) async fn sync(&self, name: impl Display) -> Result<(), LogError> {
        let name = name.to_string();
        self.count_sync();
        self.disk.sync(&name).await.map_err(self.failed("sync", &name))
    }

    /// Durably. Were a later removal to outlive this one, withdrawn records could come back.
    pub(crate) async fn remove(&self, name: impl Display) -> Result<(), LogError> {
        let name = name.to_string();
        self.disk.remove(&name).await.map_err(self.failed("remove", &name))?;
        self.sync_folder().await
    }

    /// Not durably, and whether or not it is there.
    pub(crate) async fn discard(&self, name: Scratch) -> Result<(), LogError> {
        let name = name.to_string();
        match self.disk.remove(&name).await {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.map_err(self.failed("remove", &name)),
        }
    }

    pub(crate) async fn rename(
        &self,
        from: impl Display,
        to: impl Display,
    ) -> Result<(), LogError> {
        let to = to.to_string();
        self.disk.rename(&from.to_string(), &to).await.map_err(self.failed("create", &to))
    }

    pub(crate) async fn swap(&self, new: Scratch, old: FileName) -> Result<(), LogError> {
        let old = old.to_string();
        self.disk.swap(&new.to_string(), &old).await.map_err(self.failed("replace", &old))
    }

    pub(crate) async fn sync_folder(&self) -> Result<(), LogError> {
        self.count_sync();
        self.disk.sync_folder().await.map_err(self.failed("sync", ""))
    }

    fn count_sync(&self) {
        self.counters.update(|so_far| Counters { syncs: so_far.syncs + 1, ..so_far });
    }
}
