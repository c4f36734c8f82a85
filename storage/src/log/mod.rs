//! A log, from opening to closing.

mod append;
mod check;
mod read;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use arma_wire::NetworkId;
use bytes::Bytes;

pub use check::{Checked, FileSummary};
pub use read::Place;

use crate::catalog::Catalog;
use crate::folder::Folder;
use crate::format::{Kind, MAX_PAYLOAD_BYTES};
use crate::index::Index;
use crate::name::{FileKind, FileName};
use crate::recovery::{Repairs, recover};
use crate::turns::Turns;
use crate::writer::{Part, Writer};
use crate::{Counters, Disk, LogError, ReadDisk, Recovered, Span};

/// How many files besides the last segment keep their index in memory.
const CACHED_INDEXES: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub network: NetworkId,
    /// The size that segments grow toward, which is also the step in which pruning frees space.
    pub segment_bytes: u64,
    /// Randomness that no client or peer knows. The files' salts come from it.
    pub seed: u64,
}

impl Options {
    /// With segments of 64 MiB.
    pub fn new(network: NetworkId, seed: u64) -> Self {
        Self { network, segment_bytes: 64 << 20, seed }
    }
}

/// Records under keys, and one note, in a folder of segments.
///
/// Reads may overlap anything. Appends, mends and prunes take turns, and each is durable when it
/// returns. After one of them fails or is dropped half-way, the log takes no more.
#[derive(Debug)]
pub struct Log<D> {
    folder: Folder<D>,
    options: Options,
    /// Shows only what is synced. Never borrowed across an `await`.
    state: RefCell<State>,
    /// Left undone by a read-only open.
    repairs: Repairs,
    changes: Turns,
    indexing: Turns,
    is_stopped: Cell<bool>,
}

#[derive(Debug, Default)]
pub(crate) struct State {
    pub(crate) catalog: Catalog,
    pub(crate) tail: Option<Tail>,
    /// The most recently used is last.
    pub(crate) indexes: VecDeque<(FileName, Index)>,
    pub(crate) note: Option<Bytes>,
    pub(crate) note_in_doubt: bool,
    /// The key that a further record would repeat.
    pub(crate) run_key: Option<u64>,
    /// The sequence number of the segment in which that key's records start.
    pub(crate) run_start: u64,
}

/// The last segment.
#[derive(Debug)]
pub(crate) struct Tail {
    pub(crate) writer: Writer,
    pub(crate) index: Index,
}

impl State {
    fn cache(&mut self, name: FileName, index: Index) {
        if self.indexes.len() == CACHED_INDEXES {
            self.indexes.pop_front();
        }
        self.indexes.push_back((name, index));
    }
}

impl<D: ReadDisk> Log<D> {
    /// Shows the log as [`Log::open`] would, and changes nothing.
    pub async fn open_read_only(
        disk: D,
        network: NetworkId,
    ) -> Result<(Self, Recovered), LogError> {
        let folder = Folder::new(disk, network);
        let (state, mut recovered, repairs) = recover(&folder).await?;
        let log = Self {
            folder,
            options: Options::new(network, 0),
            state: RefCell::new(state),
            repairs,
            changes: Turns::default(),
            indexing: Turns::default(),
            is_stopped: Cell::new(true),
        };
        log.recover_mended_end(&mut recovered).await;
        Ok((log, recovered))
    }

    pub fn counters(&self) -> Counters {
        self.folder.counters.get()
    }

    /// A mend that reaches the last key, or passes it, holds the log's last record.
    async fn recover_mended_end(&self, recovered: &mut Recovered) {
        let keys = {
            let catalog = &self.state.borrow().catalog;
            let newest = catalog.segments().rfind(|name| name.kind != FileKind::Notes);
            let mended = catalog.highest_mended_after(newest.map_or(0, |name| name.sequence));
            let appended = recovered.keys.as_ref().map(|keys| *keys.end());
            catalog.first_key().zip(mended.filter(|_| mended >= appended))
        };
        let Some((first, last)) = keys else { return };
        let run = self.read(Span { first: last, last, budget_bytes: 0 }).await;
        let mut state = self.state.borrow_mut();
        state.run_key = None;
        recovered.keys = Some(first..=last);
        recovered.end_in_doubt = state.note_in_doubt || run.records.is_empty();
        recovered.last_records = run.records;
        recovered.damage.extend(run.damage);
    }
}

impl<D: Disk> Log<D> {
    /// Cuts a torn tail, and syncs all that it reports. An empty folder is an empty log.
    pub async fn open(disk: D, options: Options) -> Result<(Self, Recovered), LogError> {
        let (mut log, recovered) = Self::open_read_only(disk, options.network).await?;
        std::mem::take(&mut log.repairs).carry_out(&log.folder).await?;
        log.options = options;
        log.is_stopped.set(false);
        Ok((log, recovered))
    }

    /// Stores `records` at consecutive keys from `first`, over whatever is or is not there.
    /// It withdraws nothing, and a later append replaces or withdraws them like any others.
    pub async fn mend(&self, first: u64, records: &[Bytes]) -> Result<(), LogError> {
        let Some(further) = (records.len() as u64).checked_sub(1) else { return Ok(()) };
        let last = first.checked_add(further).ok_or_else(|| self.refuse("a key above 2^64"))?;
        records.iter().try_for_each(|record| self.check_size(record))?;
        self.change(async {
            let parts: Vec<Part> = (first..=last)
                .zip(records)
                .map(|(key, payload)| Part { kind: Kind::Record, key, payload })
                .collect();
            let name = self.next_name(FileKind::Mend { first, last });
            let mut writer = Writer::create(&self.folder, name).await?;
            writer.write(&self.folder, &parts, 0).await?;
            writer.seal(&self.folder).await?;
            let mut state = self.state.borrow_mut();
            state.catalog.0.push(name);
            state.run_key.take_if(|key| *key <= last);
            Ok(())
        })
        .await
    }

    /// Removes the files that hold only keys below `below`, but never the log's last records.
    pub async fn prune(&self, below: u64) -> Result<(), LogError> {
        self.change(async {
            let spent = {
                let state = self.state.borrow();
                // Until a second group vouches for a segment, recovery may take it for a torn
                // roll, and then needs the one before.
                let is_young = state.tail.as_ref().is_some_and(|tail| tail.writer.last_group == 0);
                let previous = state.catalog.segments().rev().nth(1).filter(|_| is_young);
                let keep_from = previous.map_or(u64::MAX, |name| name.sequence);
                state.catalog.spent(below, keep_from.min(state.run_start))
            };
            self.remove(spent).await
        })
        .await
    }

    /// Seals the log, so that any later fault in it counts as damage, and frees unused space.
    pub async fn close(self) -> Result<(), LogError> {
        self.change(async {
            let Some(Tail { mut writer, .. }) = self.state.take().tail else { return Ok(()) };
            writer.seal(&self.folder).await?;
            self.folder.sync(writer.name).await
        })
        .await
    }

    /// After a failed write or sync, only recovery can tell what the files hold.
    async fn change(
        &self,
        change: impl Future<Output = Result<(), LogError>>,
    ) -> Result<(), LogError> {
        let _turn = self.changes.take().await;
        if self.is_stopped.replace(true) {
            return Err(LogError::Stopped { folder: self.folder.path() });
        }
        change.await?;
        self.is_stopped.set(false);
        Ok(())
    }

    async fn remove(&self, names: Vec<FileName>) -> Result<(), LogError> {
        for name in names {
            {
                let mut state = self.state.borrow_mut();
                state.catalog.0.retain(|kept| *kept != name);
                state.indexes.retain(|(kept, _)| *kept != name);
            }
            self.folder.remove(name).await?;
        }
        Ok(())
    }

    fn next_name(&self, kind: FileKind) -> FileName {
        FileName::new(self.state.borrow().catalog.next_sequence(), kind, self.options.seed)
    }

    fn check_size(&self, payload: &[u8]) -> Result<(), LogError> {
        if payload.len() > MAX_PAYLOAD_BYTES {
            return Err(self.refuse("a record of more than 256 MiB"));
        }
        Ok(())
    }

    fn refuse(&self, what: &'static str) -> LogError {
        LogError::OutOfRange { folder: self.folder.path(), what }
    }
}
