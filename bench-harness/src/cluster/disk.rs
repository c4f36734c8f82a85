//! Where a cluster's data goes, and how much room is left there.

use std::path::{Path, PathBuf};

use arma_tuning::is_tmpfs;

use crate::Error;

/// What the load leaves free for each party: room for what is in flight and for new segments.
const RESERVE_BYTES: u64 = 256 << 20;

/// The temporary folder, unless that is in memory and `/var/tmp` is not.
pub(crate) fn default_parent() -> PathBuf {
    let (temporary, lasting) = (std::env::temp_dir(), Path::new("/var/tmp"));
    let is_writable = |path| rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_ok();
    if is_tmpfs(&temporary) && is_writable(lasting) && !is_tmpfs(lasting) {
        lasting.into()
    } else {
        temporary
    }
}

pub(super) fn check_room(path: &Path, parties: usize) -> Result<(), Error> {
    let free =
        arma_tuning::free_disk_bytes(path).map_err(Error::cannot(format!("look at {path:?}")))?;
    let needed = 2 * RESERVE_BYTES * parties as u64;
    if free < needed {
        return Err(Error::Cluster(format!(
            "{path:?} has {} MiB free, and {parties} parties need at least {} MiB; make room, or \
             pass --dir with a folder on another disk",
            free >> 20,
            needed >> 20
        )));
    }
    Ok(())
}

pub(crate) fn is_nearly_full(path: &Path, parties: usize) -> bool {
    arma_tuning::free_disk_bytes(path).is_ok_and(|free| free < RESERVE_BYTES * parties as u64)
}
