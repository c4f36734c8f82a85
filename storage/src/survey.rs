//! What one file holds, what is damaged in it, and where its torn tail starts.

use std::ops::RangeInclusive;

use bytes::Bytes;

use crate::folder::Folder;
use crate::format::{BLOCK, FILE_HEADER_BYTES, Head, Kind, block_ceiling};
use crate::index::{Index, Slot};
use crate::name::{FileKind, FileName};
use crate::scan::{Depth, Found, Gap, Payload, Scanner};
use crate::writer::Writer;
use crate::{LogError, ReadDisk};

pub(crate) const BROKEN_SEAL: &str = "the file does not end with a whole seal";

/// Whether a crash may have cut a write to the file short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Sealed,
    MayBeTorn,
}

#[derive(Debug)]
pub(crate) struct Flaw {
    pub(crate) offset: u64,
    pub(crate) what: String,
    /// The keys whose records it may have taken.
    pub(crate) keys: Option<RangeInclusive<u64>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Torn {
    pub(crate) start: u64,
    /// Where it starts to look wrong, if it reaches the file's last block. That block stays
    /// empty until the file is sealed, so no crash explains this.
    pub(crate) broken_seal: Option<u64>,
}

/// The records at a file's end that share a key.
#[derive(Debug, Default)]
pub(crate) struct LastRun {
    pub(crate) records: Vec<Bytes>,
    /// If not, it started in an earlier segment.
    pub(crate) starts_here: bool,
    pub(crate) in_doubt: bool,
}

#[derive(Debug, Default)]
pub(crate) struct LastNote {
    pub(crate) bytes: Option<Bytes>,
    /// Damage may hide a note that was appended after it.
    pub(crate) in_doubt: bool,
    /// Damage lies where the segment's carried note would be.
    pub(crate) carried_is_lost: bool,
}

/// All of this is as it stands once the torn tail is cut.
#[derive(Debug)]
pub(crate) struct Survey {
    pub(crate) writer: Writer,
    pub(crate) index: Index,
    pub(crate) flaws: Vec<Flaw>,
    pub(crate) torn: Option<Torn>,
    pub(crate) run: LastRun,
    pub(crate) note: LastNote,
}

impl Survey {
    pub(crate) async fn of<D: ReadDisk>(
        folder: &Folder<D>,
        name: FileName,
        depth: Depth,
        ending: Ending,
    ) -> Result<Self, LogError> {
        let mut scanner = Scanner::open(folder, name, depth).await?;
        let mut survey = Self {
            writer: Writer::new(name, scanner.size),
            index: Index::new(name.kind.first()),
            flaws: Vec::new(),
            torn: None,
            run: LastRun::default(),
            note: LastNote::default(),
        };
        // A group waits here until a later one proves that it was synced.
        let (mut group, mut group_start) = (Vec::new(), 0);
        let mut follows_damage = false;
        while let Some(found) = scanner.next().await? {
            if let Found::Record(_, head, _) = &found
                && head.group > group_start
            {
                group_start = head.group;
                let lost_start = group.pop_if(
                    |last| matches!(last, Found::Gap(Gap { offset, .. }) if *offset >= group_start),
                );
                follows_damage = group.iter().any(|found: &Found| found.fault_start().is_some());
                group.drain(..).for_each(|found| survey.take(found));
                group.extend(lost_start);
            }
            group.push(found);
        }
        if ending == Ending::MayBeTorn {
            survey.cut(&mut group, follows_damage);
        }
        group.into_iter().for_each(|found| survey.take(found));
        if ending == Ending::Sealed && !survey.writer.is_sealed {
            survey.lose_end(survey.writer.end.min(scanner.size));
        }
        Ok(survey)
    }

    /// Whether the write that made the file got far enough to justify its name.
    pub(crate) fn is_born(&self) -> bool {
        match self.writer.name.kind {
            FileKind::Records { .. } => self.writer.counts.records > 0,
            FileKind::Notes => self.writer.counts.notes > 0,
            FileKind::Mend { last, .. } => self.index.last_key() == Some(last),
        }
    }

    /// Drops the last group from its first fault on.
    fn cut(&mut self, group: &mut Vec<Found>, follows_damage: bool) {
        let broken_seal = match group.last() {
            Some(Found::Litter { start, offset, last }) if last + BLOCK >= self.writer.size => {
                Some((*offset).min(block_ceiling(*start)))
            }
            _ => None,
        };
        let mut faults =
            (0..).zip(&*group).filter_map(|(n, found)| Some((n, found.fault_start()?)));
        let cut = match faults.next() {
            // With all of this group gone, the damage before it would pass for a torn tail.
            Some((0, _)) if follows_damage => {
                faults.last().filter(|(n, _)| matches!(group[*n], Found::Litter { .. }))
            }
            first => first,
        };
        if let Some((kept, start)) = cut {
            group.truncate(kept);
            self.torn = Some(Torn { start, broken_seal });
            self.writer.size = start;
        }
    }

    fn take(&mut self, found: Found) {
        match found {
            Found::BrokenHeader(offset) => self.flaw(offset, "the file header is wrong", None),
            Found::Record(offset, head, payload) => self.take_record(offset, head, payload),
            Found::Gap(gap) => self.take_gap(gap),
            Found::Litter { offset, .. } => self.lose_end(offset.min(self.writer.end)),
        }
    }

    fn take_record(&mut self, offset: u64, head: Head, payload: Payload) {
        self.writer.pass(offset, &head);
        if head.kind.is_keyed() {
            self.index.put(head.key, Slot::Record { offset, len: head.len });
        }
        match (head.kind, payload) {
            (Kind::Seal, _) | (_, Payload::Unread) => {}
            (Kind::Record, Payload::Whole(bytes)) => {
                self.run = LastRun { records: vec![bytes], starts_here: true, in_doubt: false };
            }
            (Kind::Repeat, Payload::Whole(bytes)) => self.run.records.push(bytes),
            (Kind::Note | Kind::CarriedNote, Payload::Whole(bytes)) => {
                // A copy, because a log keeps its note for long and the slice pins a whole read.
                let bytes = Some(Bytes::copy_from_slice(&bytes));
                self.note = LastNote { bytes, ..LastNote::default() };
            }
            (Kind::Record | Kind::Repeat, Payload::Broken) => {
                self.break_run();
                self.flaw(offset, &fails_checksum(head.key), Some(head.key..=head.key));
            }
            (kind, Payload::Broken) => {
                self.note.in_doubt |= kind == Kind::Note;
                self.note.carried_is_lost |= kind == Kind::CarriedNote;
                self.flaw(offset, "a note fails its checksum", None);
            }
        }
    }

    fn take_gap(&mut self, Gap { start, offset, lost, keys }: Gap) {
        if lost.records > 0 {
            self.break_run();
        }
        self.note.in_doubt |= lost.notes > 0;
        self.note.carried_is_lost |= start == FILE_HEADER_BYTES as u64;
        for key in keys.clone().into_iter().flatten() {
            self.index.put(key, Slot::Lost { offset });
        }
        let what = match (&keys, lost.records, lost.notes) {
            (Some(keys), 1, _) => unreadable(*keys.end()),
            (Some(keys), ..) => {
                format!("the records at keys {} to {} are unreadable", keys.start(), keys.end())
            }
            (None, 0, 0) => "the bytes between two records are wrong".to_owned(),
            (None, 0, _) => "a note is unreadable".to_owned(),
            (None, ..) => "a withdrawn record is unreadable".to_owned(),
        };
        self.flaw(offset, &what, keys);
    }

    fn lose_end(&mut self, offset: u64) {
        if self.index.lost_from.is_some() {
            return;
        }
        self.index.lost_from = Some(offset);
        self.break_run();
        self.note.in_doubt = true;
        let next = match self.index.last_key() {
            Some(last) => last.checked_add(1),
            None => self.writer.name.kind.first(),
        };
        self.flaw(offset, BROKEN_SEAL, next.map(|key| key..=u64::MAX));
    }

    fn break_run(&mut self) {
        self.run = LastRun { records: Vec::new(), starts_here: true, in_doubt: true };
    }

    fn flaw(&mut self, offset: u64, what: &str, keys: Option<RangeInclusive<u64>>) {
        self.flaws.push(Flaw { offset, what: what.to_owned(), keys });
    }
}

pub(crate) fn fails_checksum(key: u64) -> String {
    format!("the record at key {key} fails its checksum")
}

pub(crate) fn unreadable(key: u64) -> String {
    format!("the record at key {key} is unreadable")
}
