//! The folder that a log lives in.

use std::future::Future;
use std::io;

/// Reads and writes start and end at multiples of this.
pub const BLOCK_BYTES: usize = 4096;

/// One folder of files, for reading. Its futures run on one thread, several at a time.
pub trait ReadDisk {
    /// The file as a message names it. The empty name stands for the folder.
    fn path_of(&self, name: &str) -> String;

    /// The names of all files, in any order.
    fn list(&self) -> impl Future<Output = io::Result<Vec<String>>>;

    fn size(&self, name: &str) -> impl Future<Output = io::Result<u64>>;

    /// Fills `into` and returns how much it filled, which is less only at the end of the file.
    fn read_at(
        &self,
        name: &str,
        offset: u64,
        into: &mut [u8],
    ) -> impl Future<Output = io::Result<usize>>;
}

/// One folder of files, for writing too. A log makes one change at a time to each file.
///
/// A power cut may undo any part of what was done to a file since its last [`sync`](Self::sync),
/// and any change of a name since the last [`sync_folder`](Self::sync_folder).
pub trait Disk: ReadDisk {
    /// Memory that the disk can write from without a copy.
    type Buffer: AsMut<[u8]>;

    /// Exactly `len` bytes, of any content.
    fn buffer(&self, len: usize) -> Self::Buffer;

    /// Makes an empty file.
    fn create(&self, name: &str) -> impl Future<Output = io::Result<()>>;

    /// Lengthens the file to `size` with zeros, and reserves their space.
    fn preallocate(&self, name: &str, size: u64) -> impl Future<Output = io::Result<()>>;

    /// Writes all of `buffer`, within the file's size.
    fn write_at(
        &self,
        name: &str,
        offset: u64,
        buffer: Self::Buffer,
    ) -> impl Future<Output = io::Result<()>>;

    /// Writes as [`write_at`](Self::write_at) does, and makes what it wrote durable.
    fn write_synced(
        &self,
        name: &str,
        offset: u64,
        buffer: Self::Buffer,
    ) -> impl Future<Output = io::Result<()>> {
        async move {
            self.write_at(name, offset, buffer).await?;
            self.sync(name).await
        }
    }

    /// Shortens the file to `size`, which may lie inside a block.
    fn truncate(&self, name: &str, size: u64) -> impl Future<Output = io::Result<()>>;

    /// Makes the file's content and size durable.
    fn sync(&self, name: &str) -> impl Future<Output = io::Result<()>>;

    fn remove(&self, name: &str) -> impl Future<Output = io::Result<()>>;

    /// In one step, which replaces any file named `to`.
    fn rename(&self, from: &str, to: &str) -> impl Future<Output = io::Result<()>>;

    /// Gives each of two files the other's name, in one step. It may be `Unsupported`.
    fn swap(&self, one: &str, other: &str) -> impl Future<Output = io::Result<()>>;

    /// Makes the list of files durable.
    fn sync_folder(&self) -> impl Future<Output = io::Result<()>>;

    /// Whether the file has a name elsewhere too, so that writing over it would change that copy.
    fn is_linked(&self, _name: &str) -> bool {
        false
    }

    /// Keeps backups from starting until [`unlock`](Self::unlock). False if one is under way.
    fn try_lock(&self) -> bool {
        true
    }

    fn unlock(&self) {}
}
