//! Why a log cannot go on.

use std::io;

use arma_wire::NetworkId;

use crate::Damage;

/// Each of these stops the node that owns the log.
#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error("cannot {action} {file}: {cause}{}", remedy(.cause))]
    Io { action: &'static str, file: String, cause: io::Error },
    #[error(
        "{file} holds data of network {found:.16}, and this is network {expected:.16}; \
         use that network's config, or another data folder"
    )]
    OtherNetwork { file: String, found: NetworkId, expected: NetworkId },
    #[error(
        "{file} has format version {found}, and this arma reads version {supported}; \
         run the arma that wrote it"
    )]
    OtherVersion { file: String, found: u32, supported: u32 },
    #[error(
        "{file} is not the name that a log gave this file; \
         restore its name, or move it out of the folder"
    )]
    Misnamed { file: String },
    #[error("{0}; restore the file from a backup, or rejoin with an empty data folder")]
    Unreadable(Damage),
    #[error("cannot store {what} in {folder}")]
    OutOfRange { folder: String, what: &'static str },
    #[error("an earlier write to {folder} failed or was abandoned; restart the node")]
    Stopped { folder: String },
}

impl LogError {
    /// Whether the disk, or the user's share of it, has run out of space or of files.
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), StorageFull | QuotaExceeded))
    }

    pub(crate) fn is(&self, kind: io::ErrorKind) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == kind)
    }
}

fn remedy(cause: &io::Error) -> &'static str {
    use io::ErrorKind::{PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    match cause.kind() {
        StorageFull | QuotaExceeded => {
            "; the disk is full, so free some space or set engine.ledger_size, and start again"
        }
        io::ErrorKind::FileTooLarge => {
            "; raise the limit on a file's size, with `ulimit -f` or LimitFSIZE"
        }
        PermissionDenied => "; run as the user who owns the data folder",
        ReadOnlyFilesystem => "; check the disk, and mount it for writing",
        _ => "",
    }
}
