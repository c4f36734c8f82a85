//! A log, from opening to closing.

mod append;
mod check;
mod chores;
mod pack;
mod read;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use arma_wire::NetworkId;
use bytes::Bytes;

pub use check::{Checked, FileSummary};
pub use read::Place;

use self::chores::Chore;

use crate::catalog::Catalog;
use crate::folder::Folder;
use crate::format::{Kind, MAX_PAYLOAD_BYTES};
use crate::index::Index;
use crate::name::{FileKind, FileName, Scratch};
use crate::recovery::{Repairs, recover};
use crate::turns::Turns;
use crate::writer::{Part, Spare, Writer};
use crate::{Counters, Disk, LogError, ReadDisk, Recovered, Span};

/// How many files besides the last segment keep their index in memory.
const CACHED_INDEXES: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub network: NetworkId,
    /// The size that segments grow toward, which is also the step in which pruning frees space.
    pub segment_bytes: u64,
    /// A sealed segment of this size or more is written anew if half of it is padding.
    pub packs_from_bytes: u64,
    /// Randomness that no client or peer knows. The files' salts come from it.
    pub seed: u64,
}

impl Options {
    /// With segments of 64 MiB.
    pub fn new(network: NetworkId, seed: u64) -> Self {
        Self { network, segment_bytes: 64 << 20, packs_from_bytes: 64 << 10, seed }
    }
}

/// Records under keys, and one note, in a folder of segments.
///
/// Reads may overlap anything. Appends and mends take turns, and each is durable when it returns.
/// After one of them fails or is dropped half-way, the log takes no more. Whatever can wait is a
/// chore, which its owner has done beside them with [`Log::do_chore`].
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
    /// Taken while a file that readers may be using is replaced.
    replacing: Turns,
    is_stopped: Cell<bool>,
    is_frugal: Cell<bool>,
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
    chores: VecDeque<Chore>,
    spares: Vec<Spare>,
    /// A spare did not fit the disk, so none is tried until the next segment.
    lacks_space: bool,
    /// Rises before and after each replacement of a file, which spoils any read that overlaps it.
    replacements: u64,
}

/// The last segment.
#[derive(Debug)]
pub(crate) struct Tail {
    pub(crate) writer: Writer,
    pub(crate) index: Index,
}

impl State {
    pub(crate) fn of(catalog: Catalog) -> Self {
        Self { catalog, ..Self::default() }
    }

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
            replacing: Turns::default(),
            is_stopped: Cell::new(true),
            is_frugal: Cell::new(false),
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
        for scratch in Scratch::SPARES.into_iter().chain([Scratch::Packed]) {
            log.folder.discard(scratch).await?;
        }
        let state = log.state.get_mut();
        state.chores.extend(state.catalog.segments().rev().nth(1).map(Chore::Review));
        log.options = options;
        log.is_stopped.set(false);
        Ok((log, recovered))
    }

    /// A frugal log reserves no space ahead and packs nothing, so that others on a full disk get some.
    pub fn set_frugal(&self, is_frugal: bool) {
        self.is_frugal.set(is_frugal);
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
            writer.finish(&self.folder).await?;
            let mut state = self.state.borrow_mut();
            state.catalog.0.push(name);
            state.run_key.take_if(|key| *key <= last);
            Ok(())
        })
        .await
    }

    /// Gives up the files that hold only keys below `below`, but never the log's last records.
    /// Removing them is a chore.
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
            self.state.borrow_mut().doom(spent);
            Ok(())
        })
        .await
    }

    /// Seals the log, so that any later fault in it counts as damage, and frees unused space.
    pub async fn close(self) -> Result<(), LogError> {
        self.change(async {
            let tail = self.state.borrow().tail.as_ref().map(|tail| tail.writer);
            if let Some(mut writer) = tail {
                writer.finish(&self.folder).await?;
                self.folder.sync(writer.name).await?;
                self.state.borrow_mut().chores.push_back(Chore::Finish(writer));
            }
            self.state.borrow_mut().tail = None;
            while self.do_listed_chore().await? {}
            for spare in Scratch::SPARES {
                self.folder.discard(spare).await?;
            }
            Ok(())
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
