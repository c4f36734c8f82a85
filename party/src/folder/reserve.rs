//! The space that a node holds back, so that it can start and prune on a full disk.
//!
//! It is a few files for each log, which stand for inodes too. An empty folder says that they were
//! given up, and so that the node must prune before it stores anything new.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use arma_roles::node::logs_of;
use arma_wire::{NodeId, Role};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::PartyFolder;

const FILES_PER_LOG: usize = 4;
const FILE_BYTES: u64 = 128 << 10;

impl PartyFolder {
    pub fn reserve_bytes(&self, role: Role) -> u64 {
        self.reserve_files(role) as u64 * FILE_BYTES
    }

    /// Makes whatever part of it is missing.
    pub fn take_reserve(&self, role: Role) -> io::Result<()> {
        let take = |number: usize| {
            fs::create_dir_all(self.reserve_dir(role))?;
            let path = self.reserve_dir(role).join(number.to_string());
            let file = File::options().create(true).write(true).truncate(false).open(path)?;
            match fallocate(&file, FallocateFlags::empty(), 0, FILE_BYTES) {
                Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
                Err(errno) => Err(io::Error::from(errno)),
            }
        };
        (0..self.reserve_files(role)).try_for_each(take)
    }

    /// As far as it can, since the disk may be failing too.
    pub fn release_reserve(&self, role: Role) {
        for file in fs::read_dir(self.reserve_dir(role)).into_iter().flatten().flatten() {
            fs::remove_file(file.path()).ok();
        }
    }

    pub fn is_reserve_released(&self, role: Role) -> bool {
        fs::read_dir(self.reserve_dir(role)).is_ok_and(|mut files| files.next().is_none())
    }

    fn reserve_files(&self, role: Role) -> usize {
        FILES_PER_LOG
            * logs_of(NodeId { party: self.party(), role }, self.network(), self.settings()).len()
    }

    fn reserve_dir(&self, role: Role) -> PathBuf {
        self.node_dir(role).join("reserve")
    }
}
