//! What is wrong with a party's data.

use std::path::PathBuf;

use arma_storage::{Damage, LogError, Place};
use arma_wire::BlockNumber;

use crate::folder::FolderError;

#[derive(Debug, thiserror::Error)]
pub enum LedgerError {
    #[error(transparent)]
    Folder(#[from] FolderError),
    #[error(transparent)]
    Log(#[from] LogError),
    #[error("{} holds no log; run the party first, or use the host that does", .0.display())]
    NoData(PathBuf),
    #[error(transparent)]
    Damaged(#[from] Damage),
    #[error("{}, byte {}: {what}", .place.file, .place.offset)]
    Wrong { place: Place, what: String },
    #[error("{} lacks {what}", .folder.display())]
    Missing { folder: PathBuf, what: String },
    #[error("{} {why}, so the party could vote twice; put its own newest journal back or, if that is lost, run `arma rejoin` on its folder", .folder.display())]
    Untrusted { folder: PathBuf, why: String },
    #[error("{}: {halt}", .folder.display())]
    Refused { folder: PathBuf, halt: arma_roles::node::Halt },
    #[error("block {block}: {fault}")]
    InBlock { block: BlockNumber, fault: Box<LedgerError> },
}

impl LedgerError {
    pub(super) fn in_block(self, block: BlockNumber) -> Self {
        Self::InBlock { block, fault: Box::new(self) }
    }
}
