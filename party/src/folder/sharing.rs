//! Remembers that a batcher's log is its party's ledger.
//!
//! A batcher that took its log for its own would prune the party's only copy of those batches. The
//! record lies beside the log, so that it moves with it.

use std::path::PathBuf;

use arma_wire::Role;

use super::durable::{create_durably, replace_file};
use super::{FolderError, PartyFolder};

const RECORD: &str = "# Written by arma. The party's assembler keeps no copy of the batches here.\n\
                      version = 1\n";

impl PartyFolder {
    /// Refuses a config under which a batcher would prune what has been the ledger.
    pub fn check_sharing(&self, role: Role) -> Result<(), FolderError> {
        let record = self.sharing_record(role);
        if record.exists() && !self.holds_ledger(role) {
            let fault = format!(
                "the log of {role} is this party's ledger, and would be pruned now that \
                 engine.share_logs or a host in network.toml has changed; set share_logs = true \
                 under [engine] in party.toml, or, if nothing has been ordered yet, delete this file"
            );
            return Err(FolderError::new(&record, fault));
        }
        Ok(())
    }

    /// Checks whether a node's log may be the ledger, and records it if it is.
    pub fn claim_sharing(&self, role: Role) -> Result<(), FolderError> {
        self.check_sharing(role)?;
        let record = self.sharing_record(role);
        if record.exists() || !self.holds_ledger(role) {
            return Ok(());
        }
        create_durably(&self.node_dir(role))
            .and_then(|()| replace_file(&record, RECORD.as_bytes()))
            .map_err(FolderError::cannot("write", &record))
    }

    fn holds_ledger(&self, role: Role) -> bool {
        matches!(role, Role::Batcher(_))
            && self.settings().shares_logs(self.network(), self.party().assembler(0))
    }

    fn sharing_record(&self, role: Role) -> PathBuf {
        self.node_dir(role).join("shared.toml")
    }
}
