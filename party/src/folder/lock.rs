//! One process at a time on a node's data.

use std::fs::{File, TryLockError};

use arma_wire::Role;

use super::durable::create_durably;
use super::{FolderError, PartyFolder};

/// Keeps other processes out of one node's data until it is dropped.
#[derive(Debug)]
pub struct NodeLock(File);

impl Drop for NodeLock {
    /// Closing alone would leave the lock with a child process that is between fork and exec.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl PartyFolder {
    /// Makes a node's data folder if need be, and takes it for this process.
    pub fn lock(&self, role: Role) -> Result<NodeLock, FolderError> {
        let dir = self.node_dir(role);
        create_durably(&dir).map_err(FolderError::cannot("create", &dir))?;
        let folder = File::open(&dir).map_err(FolderError::cannot("open", &dir))?;
        match folder.try_lock() {
            Ok(()) => Ok(NodeLock(folder)),
            Err(TryLockError::Error(cause)) => Err(FolderError::cannot("lock", &dir)(cause)),
            Err(TryLockError::WouldBlock) => {
                let message = format!(
                    "this data folder is in use: another arma process is running {role} on it; \
                     stop that process first"
                );
                Err(FolderError::new(&dir, message))
            }
        }
    }
}
