//! Remembers how far the ledger is archived, so that a restart need not compare all of it again.

use std::path::PathBuf;

use arma_wire::{BlockNumber, Role};
use serde::Deserialize;

use super::durable::replace_file;
use super::reading::{parse_versioned, read_file};
use super::{FolderError, PartyFolder};

const VERSION: u32 = 1;

#[derive(Deserialize)]
struct Record {
    url: String,
    block: BlockNumber,
    total_bytes: u64,
}

impl PartyFolder {
    /// The newest block that was archived at this URL, and its header's total of bytes.
    pub fn archived(&self, url: &str) -> Result<Option<(BlockNumber, u64)>, FolderError> {
        let path = self.archived_record();
        if !path.exists() {
            return Ok(None);
        }
        let record: Record = parse_versioned(&path, &read_file(&path)?, VERSION)?;
        if record.url != url {
            tracing::warn!(
                "blocks up to {} went to {}; keep that archive, as {url} gets only what the ledger still has",
                record.block,
                record.url
            );
        }
        Ok((record.url == url).then_some((record.block, record.total_bytes)))
    }

    pub fn record_archived(
        &self,
        url: &str,
        block: BlockNumber,
        total_bytes: u64,
    ) -> Result<(), FolderError> {
        let (path, url) = (self.archived_record(), toml::Value::from(url));
        let text = format!(
            "# Written by arma. Without this file the party compares its whole ledger with the archive.\n\
             version = {VERSION}\nurl = {url}\nblock = {block}\ntotal_bytes = {total_bytes}\n"
        );
        replace_file(&path, text.as_bytes()).map_err(FolderError::cannot("write", &path))
    }

    fn archived_record(&self) -> PathBuf {
        self.node_dir(Role::Assembler(0)).join("archived.toml")
    }
}
