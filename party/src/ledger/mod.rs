//! A party's data as offline tools see it. Only `fill` writes to a log, and needs io_uring.
//!
//! An assembler's ledger is its header log, which holds certified headers by block, and a batch
//! log for each shard, which holds batches by height. The batch logs are its own, or those of
//! its party's batchers. They may run ahead of the headers, with batches that are not ordered.
//! Under a size limit the header log's note says from which block on the ledger is whole.

mod blocks;
mod error;
mod fill;
mod journal;
mod stored;
#[cfg(test)]
mod tests;
mod verify;

use std::fs;

use arma_roles::node::{LogId, logs_of};
use arma_wire::Role;

pub use blocks::Ledger;
pub use error::LedgerError;
pub use fill::Filling;
pub use journal::{check_journal, record_clean_stop};
pub use stored::StoredLog;
pub use verify::{LedgerSummary, Progress, Verified, verify};

use crate::folder::PartyFolder;

/// The logs that a party has on this host.
#[derive(Debug)]
pub struct PartyData<'a> {
    folder: &'a PartyFolder,
    logs: Vec<StoredLog>,
}

impl<'a> PartyData<'a> {
    /// Takes no lock, so what it shows of a running party may be out of step.
    pub fn open(folder: &'a PartyFolder) -> Result<Self, LedgerError> {
        let mut logs = Vec::new();
        for role in folder.roles() {
            let node = arma_wire::NodeId { party: folder.party(), role };
            for id in logs_of(node, folder.network(), folder.settings()) {
                let dir = folder.log_dir(role, id);
                // If it cannot even be looked for, opening it says why.
                if fs::exists(&dir).unwrap_or(true) {
                    logs.push(StoredLog::open(role, id, dir, folder.network().id())?);
                }
            }
        }
        if logs.is_empty() {
            return Err(LedgerError::NoData(folder.data_dir()));
        }
        Ok(Self { folder, logs })
    }

    pub fn logs(&self) -> &[StoredLog] {
        &self.logs
    }

    /// That of `assembler`, or else of the first one that has run on this host.
    pub fn ledger(&self, assembler: Option<Role>) -> Result<Option<Ledger<'_>>, LedgerError> {
        let headers = self.header_logs().find(|log| assembler.is_none_or(|a| a == log.role()));
        headers.map(|headers| Ledger::new(self, headers)).transpose()
    }

    fn header_logs(&self) -> impl Iterator<Item = &StoredLog> {
        self.logs.iter().filter(|log| log.id() == LogId::Headers)
    }

    fn log(&self, role: Role, id: LogId) -> Option<&StoredLog> {
        self.logs.iter().find(|log| (log.role(), log.id()) == (role, id))
    }
}
