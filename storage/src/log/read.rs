//! Reading runs of records.

use std::ops::RangeInclusive;

use super::{Log, State};
use crate::format::{HEAD_BYTES, Head};
use crate::index::{Index, Slot};
use crate::name::FileName;
use crate::scan::Depth;
use crate::survey::{Ending, Survey, fails_checksum, unreadable};
use crate::{LogError, ReadDisk, Records, Span};

/// Padding, notes and withdrawn records lie between the records of a run. One read takes in
/// this much beyond its budget on their account.
const SLACK_BYTES: u64 = 1 << 20;
/// The most that one read takes in, unless its first record is larger.
const MAX_READ_BYTES: u64 = 32 << 20;

/// Where a record starts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub file: String,
    pub offset: u64,
}

impl<D: ReadDisk> Log<D> {
    /// Reads from one file, in one go. What cannot be read counts as damage.
    pub async fn read(&self, span: Span) -> Records {
        loop {
            drop(self.replacing.take().await);
            let replacements = self.state.borrow().replacements;
            let Some((name, keys)) = self.state.borrow().catalog.locate(span.first) else {
                return Records::default();
            };
            let error = match self.read_from(name, keys, span).await {
                _ if self.state.borrow().replacements != replacements => continue,
                Ok(run) => return run,
                Err(error) => error,
            };
            // Otherwise it was pruned during the read.
            if self.state.borrow().catalog.0.contains(&name) {
                let damage = self.folder.damage(name, 0, error.to_string());
                return Records { records: Vec::new(), damage: Some(damage) };
            }
        }
    }

    pub async fn place_of(&self, key: u64) -> Option<Place> {
        let (name, _) = self.state.borrow().catalog.locate(key)?;
        let slot = self.with_index(name, |index| index.get(key)).await.ok()??;
        Some(Place { file: self.folder.path_of(name), offset: slot.offset() })
    }

    async fn read_from(
        &self,
        name: FileName,
        keys: RangeInclusive<u64>,
        span: Span,
    ) -> Result<Records, LogError> {
        let span = Span { last: span.last.clamp(*keys.start(), *keys.end()), ..span };
        let mut slots = self.with_index(name, |index| slots_of(index, span)).await?;
        let lost = slots.pop_if(|(_, slot)| matches!(slot, Slot::Lost { .. }));
        let damage =
            lost.map(|(key, slot)| self.folder.damage(name, slot.offset(), unreadable(key)));
        let mut run = Records { records: Vec::with_capacity(slots.len()), damage };
        let (Some((_, first)), Some((_, last))) = (slots.first(), slots.last()) else {
            return Ok(run);
        };
        let start = first.offset().min(last.offset());
        let bytes = self.folder.read(name, start, first.end().max(last.end())).await?;
        for (key, slot) in slots {
            let record = bytes.get((slot.offset() - start) as usize..(slot.end() - start) as usize);
            let payload = record.and_then(|record| {
                let head = Head::decode(record, name.salt, slot.offset())?;
                Some(&record[HEAD_BYTES..]).filter(|payload| head.vouches_for(payload))
            });
            let Some(payload) = payload else {
                run.damage = Some(self.folder.damage(name, slot.offset(), fails_checksum(key)));
                break;
            };
            run.records.push(bytes.slice_ref(payload));
        }
        Ok(run)
    }

    /// Indexes the file first if it has gone cold.
    pub(super) async fn with_index<T>(
        &self,
        name: FileName,
        look: impl FnOnce(&Index) -> T,
    ) -> Result<T, LogError> {
        if let Some(index) = self.state.borrow_mut().index_of(name) {
            return Ok(look(index));
        }
        // Readers that catch up together tend to want the same file.
        let _turn = self.indexing.take().await;
        if let Some(index) = self.state.borrow_mut().index_of(name) {
            return Ok(look(index));
        }
        let replacements = self.state.borrow().replacements;
        let survey = Survey::of(&self.folder, name, Depth::Heads, Ending::Sealed).await?;
        let (seen, mut state) = (look(&survey.index), self.state.borrow_mut());
        if state.replacements == replacements {
            state.cache(name, survey.index);
        }
        Ok(seen)
    }
}

impl State {
    fn index_of(&mut self, name: FileName) -> Option<&Index> {
        if let Some(tail) = self.tail.as_ref().filter(|tail| tail.writer.name == name) {
            return Some(&tail.index);
        }
        let position = self.indexes.iter().position(|(cached, _)| *cached == name)?;
        let used = self.indexes.remove(position)?;
        self.indexes.push_back(used);
        self.indexes.back().map(|(_, index)| index)
    }
}

/// The start of `span` that one read should take. Only its last slot can be a lost one.
fn slots_of(index: &Index, span: Span) -> Vec<(u64, Slot)> {
    let budget_bytes = span.budget_bytes as u64;
    let reach_bytes = budget_bytes.saturating_add(SLACK_BYTES).min(MAX_READ_BYTES);
    let (mut slots, mut payload_bytes) = (Vec::<(u64, Slot)>::new(), 0);
    for step in 0..=span.first.abs_diff(span.last) {
        let key = if span.last < span.first { span.first - step } else { span.first + step };
        let Some(slot) = index.get(key) else { break };
        let Slot::Record { len, .. } = slot else {
            slots.push((key, slot));
            break;
        };
        payload_bytes += u64::from(len);
        if let Some((_, first)) = slots.first() {
            let extent_bytes = first.end().max(slot.end()) - first.offset().min(slot.offset());
            if payload_bytes > budget_bytes || extent_bytes > reach_bytes {
                break;
            }
        }
        slots.push((key, slot));
    }
    slots
}
