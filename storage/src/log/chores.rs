//! What a log does beside its appends: it makes the next segment ahead, tidies the last one, and
//! removes old ones.
//!
//! The first write to a part of a file changes its extents, which doubles the time of a small
//! write's sync. So a log of small writes keeps the files that it is done with, and writes over them.
//! The old bytes cannot pass for entries, since each segment has its own salt.

use super::append::FIRST_SEGMENT_BYTES;
use super::{Log, State};
use crate::format::{BLOCK, block_ceiling};
use crate::name::{FileKind, FileName, Scratch};
use crate::scan::Depth;
use crate::survey::{Ending, Survey};
use crate::writer::{SPARE_BYTES, Spare, Writer};
use crate::{Disk, LogError};

/// Beyond a segment's limit, for the notes that may overfill it.
const SLACK_BYTES: u64 = 2 * BLOCK;

#[derive(Clone, Copy, Debug)]
pub(super) enum Chore {
    /// These are done in order, each durably.
    Remove(FileName),
    /// Pack a sealed segment, or else give its unused space back.
    Finish(Writer),
    /// The same for one that a crash may have left unfinished.
    Review(FileName),
}

impl State {
    pub(super) fn doom(&mut self, names: Vec<FileName>) {
        let is_doomed =
            |name: &FileName| names.binary_search_by_key(&name.sequence, |it| it.sequence).is_ok();
        self.catalog.0.retain(|name| !is_doomed(name));
        self.indexes.retain(|(name, _)| !is_doomed(name));
        self.chores.extend(names.into_iter().map(Chore::Remove));
    }

    fn unused_spare_name(&self) -> Option<Scratch> {
        Scratch::SPARES.into_iter().find(|name| self.spares.iter().all(|it| it.name != *name))
    }
}

impl<D: Disk> Log<D> {
    pub fn has_chores(&self) -> bool {
        self.wants_spare() || !self.state.borrow().chores.is_empty()
    }

    /// Does one, on one file. False if there is none, or a backup holds it up. It may overlap
    /// anything but itself.
    pub async fn do_chore(&self) -> Result<bool, LogError> {
        if !self.wants_spare() {
            return self.do_listed_chore().await;
        }
        let name = Scratch::SPARES[0];
        self.keep_spare(name, self.make_spare(name).await).await?;
        Ok(true)
    }

    pub(super) async fn do_listed_chore(&self) -> Result<bool, LogError> {
        if self.state.borrow().chores.is_empty() || !self.folder.disk.try_lock() {
            return Ok(false);
        }
        let chore = self.state.borrow_mut().chores.pop_front();
        let is_kept = |name| self.state.borrow().catalog.0.contains(&name);
        let outcome = match chore {
            Some(Chore::Remove(name)) => self.remove(name).await,
            Some(Chore::Finish(writer)) if is_kept(writer.name) => self.finish(writer).await,
            Some(Chore::Review(name)) if is_kept(name) => self.review(name).await,
            _ => Ok(()),
        };
        self.folder.disk.unlock();
        outcome.map(|()| true)
    }

    /// The most that the next segment will hold, if the log goes on as it has.
    fn next_limit(&self) -> u64 {
        let name = self.next_name(FileKind::Records { first: 0 });
        self.limit_of(name, self.state.borrow().tail.as_ref().is_none_or(|it| it.writer.is_light()))
    }

    fn wants_spare(&self) -> bool {
        let state = self.state.borrow();
        let is_due = state.tail.as_ref().is_none_or(|tail| {
            let Writer { name, end, .. } = tail.writer;
            name.kind == FileKind::Notes || 2 * end >= self.limit_of(name, tail.writer.is_light())
        });
        is_due && state.spares.is_empty() && !state.lacks_space && !self.is_frugal.get()
    }

    async fn make_spare(&self, name: Scratch) -> Result<Spare, LogError> {
        let size = block_ceiling(self.next_limit()) + SLACK_BYTES + SPARE_BYTES;
        self.folder.create(name).await?;
        self.folder.preallocate(name, size).await?;
        // A new log has no file to reuse yet, and its first writes should be as fast as later ones.
        let is_new = self.state.borrow().catalog.first_key().is_none();
        let written_to = if is_new { FIRST_SEGMENT_BYTES.min(size - SPARE_BYTES) } else { 0 };
        self.write_zeros(name, written_to).await?;
        Ok(Spare { name, size, written_to, stale_to: 0 })
    }

    async fn write_zeros(&self, name: Scratch, len: u64) -> Result<(), LogError> {
        if len > 0 {
            let mut zeros = self.folder.disk.buffer(len as usize);
            zeros.as_mut().fill(0);
            self.folder.write_synced(name, 0, zeros).await?;
        }
        self.folder.sync(name).await
    }

    /// A log can do without a spare, so a full disk is no error here.
    async fn keep_spare(
        &self,
        name: Scratch,
        made: Result<Spare, LogError>,
    ) -> Result<(), LogError> {
        match made {
            Ok(spare) => self.state.borrow_mut().spares.push(spare),
            Err(error) if error.is_disk_full() => {
                self.state.borrow_mut().lacks_space = true;
                self.folder.discard(name).await?;
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// The name under which a file that was written up to `end` is worth keeping as a spare.
    pub(super) fn reuse_as(&self, file: FileName, end: u64) -> Option<Scratch> {
        let (limit, state) = (self.next_limit(), self.state.borrow());
        let is_light = state.tail.as_ref().is_some_and(|tail| tail.writer.is_light());
        let fits = (limit / 4..=limit + SLACK_BYTES + SPARE_BYTES).contains(&end);
        let is_ours = || !self.folder.disk.is_linked(&file.to_string());
        state.unused_spare_name().filter(|_| is_light && fits && !self.is_frugal.get() && is_ours())
    }

    /// For a file whose new name is durable. Its header must go, or a crash could leave a segment
    /// that looks misnamed.
    pub(super) async fn reuse(&self, name: Scratch, size: u64, end: u64) -> Result<(), LogError> {
        let size = size.max(end.max(block_ceiling(self.next_limit()) + SLACK_BYTES) + SPARE_BYTES);
        let prepare = async {
            self.folder.preallocate(name, size).await?;
            self.write_zeros(name, BLOCK).await?;
            Ok(Spare { name, size, written_to: end, stale_to: end })
        };
        self.keep_spare(name, prepare.await).await
    }

    async fn remove(&self, name: FileName) -> Result<(), LogError> {
        // A log that packs has its spares from that, and its old files are too small.
        let size = match self.options.packs_from_bytes {
            u64::MAX => self.folder.size(name).await?,
            _ => 0,
        };
        let Some(spare) = self.reuse_as(name, block_ceiling(size)) else {
            return self.folder.remove(name).await;
        };
        self.replace(name, self.folder.rename(name, spare)).await?;
        self.folder.sync_folder().await?;
        self.reuse(spare, size, block_ceiling(size)).await
    }

    /// Makes the reads that overlap `change` start again.
    pub(super) async fn replace<T>(&self, name: FileName, change: impl Future<Output = T>) -> T {
        let _turn = self.replacing.take().await;
        self.state.borrow_mut().replacements += 1;
        let outcome = change.await;
        let mut state = self.state.borrow_mut();
        state.replacements += 1;
        state.indexes.retain(|(cached, _)| *cached != name);
        outcome
    }

    async fn review(&self, name: FileName) -> Result<(), LogError> {
        let survey = Survey::of(&self.folder, name, Depth::Heads, Ending::Sealed).await;
        // Its faults are for its readers to report.
        match survey {
            Ok(survey) if survey.flaws.is_empty() => self.finish(survey.writer).await,
            _ => Ok(()),
        }
    }

    async fn finish(&self, mut sealed: Writer) -> Result<(), LogError> {
        let is_padded =
            sealed.end >= self.options.packs_from_bytes && sealed.end >= 2 * sealed.entry_bytes;
        if is_padded
            && !self.is_frugal.get()
            && sealed.name.kind != FileKind::Notes
            && self.pack(sealed).await?
        {
            return Ok(());
        }
        sealed.finish(&self.folder).await
    }
}
