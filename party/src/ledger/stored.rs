//! One log, read by blocking calls.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use arma_roles::node::LogId;
use arma_storage::{Checked, Damage, FileSummary, Log, Place, PlainDisk, Recovered, Span};
use arma_wire::archive::Archivable;
use arma_wire::{Batch, BlockNumber, CertifiedHeader, Height, NetworkId, Role};
use bytes::Bytes;
use futures_lite::future::block_on;

use super::LedgerError;

const READ_AHEAD_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub struct StoredLog {
    role: Role,
    id: LogId,
    dir: PathBuf,
    log: Log<PlainDisk>,
    pub(super) recovered: Recovered,
    /// How many records share the last key.
    pub(super) last_records: usize,
    /// The last run that was read, and its first key.
    ahead: RefCell<(u64, Vec<Bytes>)>,
}

impl StoredLog {
    pub(super) fn open(
        role: Role,
        id: LogId,
        dir: PathBuf,
        network: NetworkId,
    ) -> Result<Self, LedgerError> {
        let (log, recovered) = block_on(Log::open_read_only(PlainDisk::new(&dir), network))?;
        let last_records = recovered.last_records.len();
        let recovered = Recovered { last_records: Vec::new(), ..recovered };
        Ok(Self { role, id, dir, log, recovered, last_records, ahead: RefCell::default() })
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn id(&self) -> LogId {
        self.id
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Heights in a batch log, and block numbers in the others.
    pub fn keys(&self) -> Option<RangeInclusive<u64>> {
        self.recovered.keys.clone()
    }

    /// The damage near the log's end. It takes [`super::verify`] to find the rest.
    pub fn damage(&self) -> &[Damage] {
        &self.recovered.damage
    }

    pub fn files(&self) -> Result<Vec<FileSummary>, LedgerError> {
        Ok(block_on(self.log.files())?)
    }

    /// Well-formed, and otherwise unchecked.
    pub fn batch(&self, height: Height) -> Result<Batch, LedgerError> {
        let bytes = self.record(height.0, || format!("the batch at height {height}"))?;
        Batch::parse(bytes).map_err(|malformed| self.wrong(height.0, malformed))
    }

    pub fn place_of(&self, key: u64) -> Option<Place> {
        block_on(self.log.place_of(key))
    }

    pub(super) fn header(&self, block: BlockNumber) -> Result<CertifiedHeader, LedgerError> {
        let bytes = self.record(block.0, || "its header".to_owned())?;
        CertifiedHeader::from_archive(&bytes).map_err(|malformed| self.wrong(block.0, malformed))
    }

    pub(super) fn check(&self) -> Result<Checked, LedgerError> {
        Ok(block_on(self.log.check())?)
    }

    /// For a record that passes its checksum, and is not what belongs there.
    pub(super) fn wrong(&self, key: u64, what: impl Display) -> LedgerError {
        let folder = || Place { file: self.dir.display().to_string(), offset: 0 };
        LedgerError::Wrong {
            place: self.place_of(key).unwrap_or_else(folder),
            what: what.to_string(),
        }
    }

    fn record(&self, key: u64, what: impl FnOnce() -> String) -> Result<Bytes, LedgerError> {
        let (first, records) = &mut *self.ahead.borrow_mut();
        if let Some(record) = key.checked_sub(*first).and_then(|n| records.get(n as usize)) {
            return Ok(record.clone());
        }
        let span = Span { first: key, last: u64::MAX, budget_bytes: READ_AHEAD_BYTES };
        let run = block_on(self.log.read(span));
        (*first, *records) = (key, run.records);
        match (records.first(), run.damage) {
            (Some(record), _) => Ok(record.clone()),
            (None, Some(damage)) => Err(damage.into()),
            (None, None) => Err(LedgerError::Missing { folder: self.dir.clone(), what: what() }),
        }
    }
}
