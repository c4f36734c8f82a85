//! Finds a log's end after any stop.
//!
//! A log makes one write at a time and syncs it before the next, so only the last group of the
//! last segment, or of the newest mend, can be torn. Each record names the start of its group.
//! A fault is therefore *damage* if a record of a later group follows it, and a *torn tail* if
//! none does. A seal is a group of its own, so a sealed file has no tail that could tear.
//!
//! | Found | Cause | Action |
//! |---|---|---|
//! | A seal, then nothing | A clean stop, or a crash in a roll before the new file | Go on after it |
//! | Whole groups, then zeros | A crash between writes, or `kill -9` before the sync | Sync, go on |
//! | A fault in the last group | Dropped, torn or reordered sectors | Keep the records before it; truncate there and sync, so the rest is gone for good |
//! | A fault with a later group after it | Damage | Report it, cut nothing, read on from the next head |
//! | Damage in the group before one that is torn from its start | Both | Report both as damage, since the cut would leave the damage looking torn |
//! | A last segment without its first entry | A crash in a roll | Remove it, and go on in the one before |
//! | A newest mend without all its records | A crash in a mend | Remove it |
//! | A newest mend with all its records and no seal | A crash in a mend | Seal it |
//! | Whole groups, then bytes of an earlier segment | A crash while the last segment was a reused file | As for a fault in the last group |
//! | A spare, or a packed copy | A crash | Remove it |
//! | Some old files gone | A crash in a prune | Nothing: they go oldest first, each durably |
//! | A damaged file header | Damage | Report it; the name holds the salt, so the records stay readable |
//! | A damaged carried note | Damage | Report it, and take the note from the segment before |
//! | A whole file header of another network, version or name | The operator | Refuse to open |
//! | Nothing readable in the segment before a torn roll | Damage | Refuse to open |
//!
//! Recovery reads the last segment, and earlier ones only as far back as the last key's records.

use crate::catalog::Catalog;
use crate::folder::Folder;
use crate::log::{State, Tail};
use crate::name::FileName;
use crate::scan::Depth;
use crate::survey::{Ending, Survey};
use crate::writer::Writer;
use crate::{Disk, LogError, ReadDisk, Recovered};

/// What must be done to the files before the log takes writes.
#[derive(Debug, Default)]
pub(crate) struct Repairs {
    /// Files whose first write was torn.
    pub(crate) unborn: Vec<FileName>,
    /// The files that may be unsynced, each with the start of its torn tail.
    open_ends: Vec<(FileName, Option<u64>)>,
    last_mend: Option<Writer>,
}

impl Repairs {
    pub(crate) fn ending_of(&self, name: FileName, tail: Option<FileName>) -> Ending {
        let is_open = Some(name) == tail || self.open_ends.iter().any(|(open, _)| *open == name);
        if is_open || self.unborn.contains(&name) { Ending::MayBeTorn } else { Ending::Sealed }
    }

    pub(crate) async fn carry_out<D: Disk>(self, folder: &Folder<D>) -> Result<(), LogError> {
        for name in self.unborn {
            tracing::warn!("removing {}, whose first write was cut short", folder.path_of(name));
            folder.remove(name).await?;
        }
        for (name, torn) in self.open_ends {
            if let Some(start) = torn {
                tracing::warn!(
                    "cutting {} at byte {start}, after its last whole write",
                    folder.path_of(name)
                );
                folder.truncate(name, start).await?;
            }
            folder.sync(name).await?;
        }
        if let Some(mut mend) = self.last_mend {
            mend.finish(folder).await?;
        }
        folder.sync_folder().await
    }

    /// Surveys a file that may be torn. `None` if it is to be removed.
    async fn examine<D: ReadDisk>(
        &mut self,
        folder: &Folder<D>,
        catalog: &mut Catalog,
        name: FileName,
    ) -> Result<Option<Survey>, LogError> {
        let survey = Survey::of(folder, name, Depth::Payloads, Ending::MayBeTorn).await?;
        if !survey.is_born() {
            self.unborn.push(name);
            catalog.0.retain(|kept| *kept != name);
            return Ok(None);
        }
        self.open_ends.push((name, survey.torn.map(|torn| torn.start)));
        Ok(Some(survey))
    }
}

/// Changes nothing. The state is that of the log once the repairs are carried out.
pub(crate) async fn recover<D: ReadDisk>(
    folder: &Folder<D>,
) -> Result<(State, Recovered, Repairs), LogError> {
    let mut catalog = Catalog(folder.list().await?);
    let mut repairs = Repairs::default();
    if let Some(mend) = catalog.0.last().copied().filter(|name| !name.is_segment()) {
        let survey = repairs.examine(folder, &mut catalog, mend).await?;
        repairs.last_mend = survey.map(|survey| survey.writer);
    }
    let mut last = None;
    for (tried, name) in catalog.clone().segments().rev().enumerate() {
        last = repairs.examine(folder, &mut catalog, name).await?;
        if last.is_some() {
            break;
        } else if tried > 0 {
            let what = "it holds nothing readable".to_owned();
            return Err(LogError::Unreadable(folder.damage(name, 0, what)));
        }
    }

    let mut state = State::of(catalog);
    let mut recovered = Recovered::default();
    if let Some(last) = last {
        read_end(folder, last, &mut state, &mut recovered).await?;
    }
    Ok((state, recovered, repairs))
}

/// Takes the note and the last key's records from `last` and, if need be, the segments before.
async fn read_end<D: ReadDisk>(
    folder: &Folder<D>,
    last: Survey,
    state: &mut State,
    recovered: &mut Recovered,
) -> Result<(), LogError> {
    let Survey { writer, index, flaws, mut run, mut note, .. } = last;
    let mut flaws = vec![(writer.name, flaws)];
    let mut last_key = index.last_key();
    let mut note_is_lost = note.bytes.is_none() && note.carried_is_lost;
    state.run_start = writer.name.sequence;

    for name in state.catalog.segments().rev().skip(1) {
        let continues_run = !run.starts_here && name.kind.first().is_some();
        if !continues_run && !note_is_lost {
            if run.starts_here {
                break;
            }
            continue;
        }
        let mut earlier = Survey::of(folder, name, Depth::Payloads, Ending::Sealed).await?;
        flaws.push((name, earlier.flaws));
        if std::mem::take(&mut note_is_lost) {
            let is_lost_too = earlier.note.bytes.is_none() && earlier.note.carried_is_lost;
            note.in_doubt |= earlier.note.in_doubt || is_lost_too;
            note.bytes = earlier.note.bytes;
        }
        if continues_run {
            state.run_start = name.sequence;
            last_key = last_key.or(earlier.index.last_key()).or(name.kind.first());
            if earlier.index.last_key() != last_key {
                break;
            }
            earlier.run.records.append(&mut run.records);
            run = earlier.run;
        }
    }

    for (name, flaws) in flaws.into_iter().rev() {
        let unmended = flaws.into_iter().filter(|flaw| {
            !flaw.keys.as_ref().is_some_and(|keys| state.catalog.has_mended(name, keys))
        });
        recovered.damage.extend(unmended.map(|flaw| folder.damage(name, flaw.offset, flaw.what)));
    }
    // The log's first file carried no note.
    state.note_in_doubt = note.in_doubt || (note_is_lost && writer.name.sequence > 1);
    let run_is_headless = last_key.is_some() && !run.starts_here;
    recovered.end_in_doubt = state.note_in_doubt || run.in_doubt || run_is_headless;
    recovered.keys = state.catalog.first_key().zip(last_key).map(|(first, last)| first..=last);
    recovered.last_records = run.records;
    recovered.note = note.bytes.clone();
    (state.note, state.run_key) = (note.bytes, last_key);
    state.tail = Some(Tail { writer, index });
    Ok(())
}
