//! Appending, and when a new segment starts.

use super::chores::Chore;
use super::{Log, State, Tail};
use crate::format::{HEAD_BYTES, Kind};
use crate::index::Index;
use crate::name::{FileKind, FileName};
use crate::writer::{Part, Writer};
use crate::{Disk, Entry, LogError};
use futures_lite::future::try_zip;

/// The size of a log's first segment, so that a party with many quiet logs stays small.
pub(super) const FIRST_SEGMENT_BYTES: u64 = 1 << 20;
/// A log of small writes doubles its segments only after this many, so that it can reuse most.
const LIGHT_SEGMENTS_PER_SIZE: u64 = 8;

/// What a segment can still take.
struct Room {
    /// The segment's first and last key.
    keys: Option<(u64, u64)>,
    /// A mend newer than the segment would hide any record of it up to this key.
    mended_to: Option<u64>,
    used_bytes: u64,
    /// `used_bytes` as of the last keyed record.
    keyed_bytes: u64,
    limit_bytes: u64,
}

impl Room {
    fn admits(&self, entry: &Entry) -> bool {
        match entry {
            // A few notes may overfill a segment, as the next record ends it anyway.
            Entry::Note(_) => {
                let slack_bytes = self.limit_bytes.min(FIRST_SEGMENT_BYTES);
                self.used_bytes < self.limit_bytes.max(self.keyed_bytes + slack_bytes)
            }
            Entry::Record { key, bytes } => self.keys.is_some_and(|(first, last)| {
                let fits = self.used_bytes + (HEAD_BYTES + bytes.len()) as u64 <= self.limit_bytes;
                (first..=last.saturating_add(1)).contains(key)
                    && Some(*key) > self.mended_to
                    && (fits || *key == last)
            }),
        }
    }

    fn take(&mut self, part: &Part) {
        self.used_bytes += part.size();
        if part.kind.is_keyed() {
            self.keys = Some((self.keys.map_or(part.key, |(first, _)| first), part.key));
            self.keyed_bytes = self.used_bytes;
        }
    }
}

impl<D: Disk> Log<D> {
    /// Makes `entries` durable with one write and one sync, or a few more where a segment ends.
    /// A crash before it returns keeps some prefix of them.
    pub async fn append(&self, entries: &[Entry]) -> Result<(), LogError> {
        for entry in entries {
            let (Entry::Record { bytes, .. } | Entry::Note(bytes)) = entry;
            self.check_size(bytes)?;
        }
        self.change(async {
            let mut rest = entries;
            while !rest.is_empty() {
                rest = &rest[self.append_group(rest).await?..];
            }
            Ok(())
        })
        .await
    }

    /// Writes as many entries as go into one segment, and says how many.
    async fn append_group(&self, entries: &[Entry]) -> Result<usize, LogError> {
        let open = self.room_in_tail().filter(|(_, room)| room.admits(&entries[0]));
        let (is_new, mut writer, mut room, grow_to) = match open {
            Some((writer, room)) => (false, writer, room, 2 * writer.size),
            None => {
                let (writer, room, previous_bytes) = self.roll(&entries[0]).await?;
                (true, writer, room, previous_bytes)
            }
        };
        let (carried, mut run_key) = {
            let state = self.state.borrow();
            (state.note.clone().filter(|_| is_new), state.run_key)
        };
        let carried_part = |payload| Part { kind: Kind::CarriedNote, key: 0, payload };
        let mut parts = Vec::from_iter(carried.as_deref().map(carried_part));
        let mut taken = 0;
        for entry in entries {
            if taken > 0 && !room.admits(entry) {
                break;
            }
            let part = match entry {
                Entry::Note(payload) => Part { kind: Kind::Note, key: 0, payload },
                Entry::Record { key, bytes } => {
                    let repeats = run_key.replace(*key) == Some(*key);
                    let kind = if repeats { Kind::Repeat } else { Kind::Record };
                    Part { kind, key: *key, payload: bytes }
                }
            };
            room.take(&part);
            parts.push(part);
            taken += 1;
        }

        let most_bytes = if self.is_frugal.get() { 0 } else { room.limit_bytes };
        let grow_to = grow_to.max(FIRST_SEGMENT_BYTES).min(most_bytes);
        let sync_name = async { if is_new { self.folder.sync_folder().await } else { Ok(()) } };
        let (slots, ()) = try_zip(writer.write(&self.folder, &parts, grow_to), sync_name).await?;
        {
            let mut state = self.state.borrow_mut();
            let tail = state.advance_tail(writer);
            slots.into_iter().for_each(|(key, slot)| tail.index.put(key, slot));
            state.run_key = run_key;
            if parts.iter().any(|part| part.kind == Kind::Record) {
                state.run_start = writer.name.sequence;
            }
            for entry in &entries[..taken] {
                if let Entry::Note(note) = entry {
                    state.note = Some(note.clone());
                }
            }
        }
        if is_new {
            // A log that gets only notes must not grow for ever, pruned or not.
            let mut spent = self.state.borrow().catalog.spent(0, 0);
            spent.retain(|name| name.kind == FileKind::Notes);
            self.state.borrow_mut().doom(spent);
        }
        Ok(taken)
    }

    fn room_in_tail(&self) -> Option<(Writer, Room)> {
        let state = self.state.borrow();
        let Tail { writer, index } = state.tail.as_ref()?;
        let room = Room {
            keys: index.keys().map(|keys| keys.into_inner()),
            mended_to: state.catalog.highest_mended_after(writer.name.sequence),
            used_bytes: writer.end,
            keyed_bytes: index.end(),
            limit_bytes: self.limit_of(writer.name, writer.is_light()),
        };
        Some((*writer, room))
    }

    /// Seals the last segment and names the one that `first` starts. Also guesses at the space to
    /// reserve, in case there was no spare.
    async fn roll(&self, first: &Entry) -> Result<(Writer, Room, u64), LogError> {
        let mut previous = self.state.borrow().tail.as_ref().map(|tail| tail.writer);
        if let Some(previous) = &mut previous {
            previous.seal(&self.folder).await?;
            self.state.borrow_mut().advance_tail(*previous);
        }
        let name = self.next_name(match first {
            Entry::Record { key, .. } => FileKind::Records { first: *key },
            Entry::Note(_) => FileKind::Notes,
        });
        let limit_bytes = self.limit_of(name, previous.is_some_and(|it| it.is_light()));
        let room = Room { keys: None, mended_to: None, used_bytes: 0, keyed_bytes: 0, limit_bytes };
        let spare =
            self.state.borrow().spares.first().copied().filter(|_| name.kind != FileKind::Notes);
        let writer = match spare {
            Some(spare) => {
                self.folder.rename(spare.name, name).await?;
                self.state.borrow_mut().spares.remove(0);
                Writer::of_spare(name, spare)
            }
            None => {
                self.folder.create(name).await?;
                Writer::new(name, 0)
            }
        };
        Ok((writer, room, previous.map_or(0, |previous| 2 * previous.end)))
    }

    /// Doubles from one file to the next.
    pub(super) fn limit_of(&self, name: FileName, is_light: bool) -> u64 {
        let doublings = match name.kind {
            FileKind::Notes => 0,
            _ if is_light => name.sequence / LIGHT_SEGMENTS_PER_SIZE,
            _ => name.sequence.saturating_sub(1),
        };
        self.options.segment_bytes.min(FIRST_SEGMENT_BYTES << doublings.min(10))
    }
}

impl State {
    /// Makes the file of `writer` the last segment, if it is not that already.
    fn advance_tail(&mut self, writer: Writer) -> &mut Tail {
        if let Some(sealed) = self.tail.take_if(|tail| tail.writer.name != writer.name) {
            self.cache(sealed.writer.name, sealed.index);
            self.chores.push_back(Chore::Finish(sealed.writer));
            self.lacks_space = false;
        }
        let tail = self.tail.get_or_insert_with(|| {
            self.catalog.0.push(writer.name);
            Tail { writer, index: Index::new(writer.name.kind.first()) }
        });
        tail.writer = writer;
        tail
    }
}
