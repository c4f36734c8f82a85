//! Copies a party's ledger to its archive, and takes over what another party has put there first.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arma_wire::{BlockNumber, ConfigNumber, ConfigStep, Network};

use crate::object::Object;
use crate::{Archive, ArchiveError, Block, Blocks, Location, Result, Store, format, layout};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const WARNING_GAP: Duration = Duration::from_secs(60);

/// The newest block that a party has archived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub block: BlockNumber,
    /// As in its header.
    pub total_bytes: u64,
}

/// The party, as its archiver sees it.
pub trait Source {
    /// With the config of every block that it has given.
    fn network(&self) -> Arc<Network>;
    /// What the ledger holds. It may be empty.
    fn extent(&self) -> RangeInclusive<BlockNumber>;
    fn read_from(&mut self, block: BlockNumber);
    /// The next block, which is a later one if the ledger has a gap. `None` if none came in time, or none is left at the stop.
    fn next(&mut self, timeout: Duration) -> Option<Block>;
    fn is_stopping(&self) -> bool;
    /// Ends early at the stop.
    fn sleep(&self, time: Duration);
    /// What was last given to `set_mark`, in this run or an earlier one.
    fn mark(&self) -> Option<Mark>;
    /// The blocks before it may be pruned.
    fn set_mark(&mut self, mark: Mark) -> std::result::Result<(), String>;
    fn set_failing(&mut self, is_failing: bool);
}

/// An object is written once it is this large, or its first block has waited this long.
#[derive(Clone, Copy)]
pub struct Pace {
    pub object_bytes: usize,
    pub interval: Duration,
}

pub struct Archiver<S> {
    source: S,
    location: Location,
    pace: Pace,
    /// The ledger's blocks after the last that is archived.
    waiting: VecDeque<Block>,
    /// Every step up to this config is stored.
    stored_config: ConfigNumber,
    /// While it fails: when that was last logged, and the pause before the next try.
    trouble: Option<(Instant, Duration)>,
}

impl<S: Source> Archiver<S> {
    pub fn new(source: S, location: Location, pace: Pace) -> Self {
        Self {
            source,
            location,
            pace,
            waiting: VecDeque::new(),
            stored_config: ConfigNumber(0),
            trouble: None,
        }
    }

    /// Goes on through any failure, until the party stops.
    pub fn run(mut self) {
        while let Err(error) = self.copy() {
            self.waiting.clear();
            self.source.set_failing(true);
            let (logged_at, pause) = match self.trouble {
                Some((at, pause)) if at.elapsed() < WARNING_GAP => (at, pause),
                earlier => {
                    tracing::warn!(
                        "archiving fails, and the ledger keeps what is not archived: {error}"
                    );
                    (Instant::now(), earlier.map_or(FIRST_PAUSE, |(_, pause)| pause))
                }
            };
            self.trouble = Some((logged_at, LONGEST_PAUSE.min(2 * pause)));
            self.source.sleep(pause);
            if self.source.is_stopping() {
                return;
            }
        }
    }

    /// It starts with a block that is archived already, which shows that the archive is there, and has this history.
    fn copy(&mut self) -> Result<()> {
        let (first, newest) = self.source.extent().into_inner();
        let mark = self.source.mark();
        let archive = self.open(mark.is_none().then_some(first))?;
        let mut next = mark.map_or(first, |mark| mark.block.min(newest).max(first));
        let mut found = archive.object_with(next)?;
        if found.is_none() && next > first {
            tracing::warn!(
                "the archive has lost block {next}, so the ledger is archived again from block {first}"
            );
            (next, found) = (first, archive.object_with(first)?);
        }
        if found.is_none() && first > newest {
            self.note_success();
        }
        self.source.read_from(next);
        if let Some(mark) = mark.filter(|mark| mark.block.next() < first) {
            next = mark.block.next();
        }
        while self.take_one() {
            let front = self.waiting[0].number();
            if front != next {
                let last = front.minus(1);
                tracing::warn!(
                    "the ledger has skipped blocks {next} to {last}, so this party cannot archive them"
                );
                found = archive.object_with(front)?;
            }
            let stored = match found.take() {
                Some(object) => self.take_over(&archive, object)?,
                None => self.write(&archive)?,
            };
            let Some(mark) = stored else { break };
            archive.check_presence()?;
            self.source.set_mark(mark).map_err(ArchiveError::Party)?;
            self.note_success();
            next = mark.block.next();
        }
        Ok(())
    }

    /// Only a party that has archived nothing makes an archive. For any other, a missing one is a fault.
    fn open(&mut self, begin_at: Option<BlockNumber>) -> Result<Archive> {
        if let (Location::Folder(folder), Some(_)) = (&self.location, begin_at) {
            let failed = |error| ArchiveError::Store(format!("cannot make {folder:?}: {error}"));
            make_durably(folder).map_err(failed)?;
        }
        let (store, network) = (Store::open(&self.location)?, self.source.network());
        begin_at.map(|first| Archive::begin(&store, &network, first)).transpose()?;
        self.stored_config = ConfigNumber(0);
        Archive::open(store, network)
    }

    fn note_success(&mut self) {
        self.source.set_failing(false);
        if self.trouble.take().is_some() {
            tracing::info!("archiving works again");
        }
    }

    /// Waits for a block, and says `false` if the party stops first.
    fn take_one(&mut self) -> bool {
        if self.waiting.is_empty() {
            self.waiting.extend(self.source.next(Duration::MAX));
        }
        !self.waiting.is_empty()
    }

    /// How many of the waiting blocks make the next object.
    fn gather(&mut self) -> usize {
        let (began, mut size_bytes, mut count) = (Instant::now(), 0, 0);
        loop {
            let last = &self.waiting[count];
            count += 1;
            let number = last.number();
            size_bytes += last.batches.iter().map(|batch| batch.archive().len()).sum::<usize>();
            if size_bytes >= self.pace.object_bytes || layout::ends_volume(number) {
                return count;
            }
            if self.waiting.len() == count {
                self.waiting
                    .extend(self.source.next(self.pace.interval.saturating_sub(began.elapsed())));
            }
            if self.waiting.get(count).is_none_or(|block| block.number() != number.next()) {
                return count;
            }
        }
    }

    fn write(&mut self, archive: &Archive) -> Result<Option<Mark>> {
        let (count, first) = (self.gather(), self.waiting[0].number());
        if let Some(object) = archive.object_at(first)? {
            return self.take_over(archive, object);
        }
        self.store_configs(archive)?;
        let blocks = &self.waiting.make_contiguous()[..count];
        if let Some(time) = blocks[0].certified.header.time() {
            archive.store.create(&layout::time_entry(time, first), Vec::new())?;
        }
        let name = layout::object(first);
        if archive.store.create(&name, format::encode(archive.network.id(), blocks))? {
            return Ok(self.waiting.drain(..count).next_back().as_ref().map(mark_of));
        }
        let fault = || ArchiveError::Store(format!("{name} is said to exist, and cannot be read"));
        self.take_over(archive, archive.object_at(first)?.ok_or_else(fault)?)
    }

    /// Compares the rest of an object with the ledger. `None` if the party stops first.
    fn take_over(&mut self, archive: &Archive, object: Object) -> Result<Option<Mark>> {
        self.store_configs(archive)?;
        let (last, mut mark) = (object.head.last(), None);
        let mut theirs = Blocks::new(archive.clone(), self.waiting[0].number());
        theirs.object = Some(object);
        while theirs.cursor() <= last
            && self.take_one()
            && let Some(own) = self.waiting.pop_front_if(|own| own.number() == theirs.cursor())
        {
            if theirs.read(|_| true)?.is_none_or(|it| it.certified.header != own.certified.header) {
                return Err(ArchiveError::OtherHistory(own.number()));
            }
            mark = Some(mark_of(&own));
        }
        Ok(mark)
    }

    /// One that is there already must hold, or readers could not get past it.
    fn store_configs(&mut self, archive: &Archive) -> Result<()> {
        let network = self.source.network();
        for step in network.steps_after(self.stored_config) {
            let name = layout::step(step.number());
            if !archive.store.create(&name, vec![step.to_file().into()])? {
                let is_same = |it: &ConfigStep| {
                    it.change == step.change
                        && it.certified.header == step.certified.header
                        && it.certified.verify(&network).is_ok()
                };
                let stored = archive.step(step.number())?.filter(is_same);
                stored
                    .ok_or_else(|| ArchiveError::damaged(&name, "it is not this party's step"))?;
            }
            self.stored_config = step.number();
        }
        Ok(())
    }
}

fn mark_of(block: &Block) -> Mark {
    Mark { block: block.number(), total_bytes: block.certified.header.total_bytes }
}

fn make_durably(folder: &std::path::Path) -> std::io::Result<()> {
    let missing = Vec::from_iter(folder.ancestors().take_while(|it| !it.exists()));
    std::fs::create_dir_all(folder)?;
    missing
        .iter()
        .filter_map(|it| it.parent())
        .try_for_each(|it| std::fs::File::open(it)?.sync_all())
}
