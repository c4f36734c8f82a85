//! Walks one file from record to record, and finds its way again after damage.

use std::ops::RangeInclusive;

use bytes::Bytes;

use crate::folder::Folder;
use crate::format::{
    Counts, FILE_HEADER_BYTES, FileHeader, HEAD_BYTES, Head, Kind, MARK, MAX_PAYLOAD_BYTES,
    VERSION, block_ceiling,
};
use crate::name::FileName;
use crate::{LogError, ReadDisk};

/// What one read fetches, unless the payloads are large, and it would fetch only part of one.
const READ_AHEAD_BYTES: u64 = 256 << 10;
static ZEROS: [u8; 256] = [0; 256];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    Heads,
    Payloads,
}

#[derive(Debug)]
pub(crate) enum Payload {
    Unread,
    Whole(Bytes),
    Broken,
}

#[derive(Debug)]
pub(crate) enum Found {
    /// The first wrong byte of the file header.
    BrokenHeader(u64),
    Record(u64, Head, Payload),
    Gap(Gap),
    /// Bytes that are not zero, from the end of the last record on.
    Litter {
        start: u64,
        offset: u64,
        last: u64,
    },
}

/// A stretch between two records that is not just a group's padding.
#[derive(Debug)]
pub(crate) struct Gap {
    /// The end of the record before.
    pub(crate) start: u64,
    /// Where it first looks wrong.
    pub(crate) offset: u64,
    pub(crate) lost: Counts,
    /// The keys whose newest record, as of the gap's end, may have been in it.
    pub(crate) keys: Option<RangeInclusive<u64>>,
}

impl Found {
    /// Where a cut would remove this, if it is a fault.
    pub(crate) fn fault_start(&self) -> Option<u64> {
        match self {
            Self::BrokenHeader(_) => Some(0),
            Self::Record(offset, _, payload) => {
                matches!(payload, Payload::Broken).then_some(*offset)
            }
            Self::Gap(Gap { start, .. }) | Self::Litter { start, .. } => Some(*start),
        }
    }
}

pub(crate) struct Scanner<'a, D> {
    folder: &'a Folder<D>,
    name: FileName,
    depth: Depth,
    pub(crate) size: u64,
    window: Bytes,
    window_start: u64,
    /// The end of the last record.
    offset: u64,
    counts: Counts,
    /// The head that ended the gap which was reported last.
    ahead: Option<(u64, Head)>,
    met_large_payload: bool,
    finished: bool,
}

impl<'a, D: ReadDisk> Scanner<'a, D> {
    pub(crate) async fn open(
        folder: &'a Folder<D>,
        name: FileName,
        depth: Depth,
    ) -> Result<Self, LogError> {
        Ok(Self {
            size: folder.size(name).await?,
            folder,
            name,
            depth,
            window: Bytes::new(),
            window_start: 0,
            offset: 0,
            counts: Counts::default(),
            ahead: None,
            met_large_payload: false,
            finished: false,
        })
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Found>, LogError> {
        if self.offset == 0 {
            self.offset = FILE_HEADER_BYTES as u64;
            if let Some(offset) = self.check_file_header().await? {
                return Ok(Some(Found::BrokenHeader(offset)));
            }
        }
        if let Some((offset, head)) = self.ahead.take() {
            return self.record(offset, head).await.map(Some);
        }
        if self.finished {
            return Ok(None);
        }
        let start = self.offset;
        let (next, litter) = self.search().await?;
        let Some((offset, head)) = next else {
            self.finished = true;
            let found = |(offset, last)| Found::Litter { start, offset, last };
            return Ok(litter.map(found));
        };
        let lost = head.counts.since(self.counts.with(head.kind)).unwrap_or_default();
        let padding_end = block_ceiling(start);
        let in_place = offset == start || (offset == padding_end && head.group == offset);
        if in_place && litter.is_none() && lost == Counts::default() {
            return self.record(offset, head).await.map(Some);
        }
        self.ahead = Some((offset, head));
        let wrong = match litter {
            Some((first, _)) if first < padding_end => {
                let is_padding = lost == Counts::default() && first >= start + HEAD_BYTES as u64;
                if is_padding { first } else { start }
            }
            // What lies before the end of the block may be honest padding.
            _ if offset > padding_end => padding_end,
            _ => start,
        };
        let keys = self.keys_hidden_before(&head, lost.records.into());
        Ok(Some(Found::Gap(Gap { start, offset: wrong, lost, keys })))
    }

    /// A whole header that is not this file's is an error, so that nothing is cut on its account.
    async fn check_file_header(&mut self) -> Result<Option<u64>, LogError> {
        let expected = FileHeader::new(self.name, self.folder.network);
        let bytes = self.fetch(0, FILE_HEADER_BYTES as u64).await?;
        let file = self.folder.path_of(self.name);
        match FileHeader::decode(&bytes) {
            Some(header) if header == expected => Ok(None),
            Some(FileHeader { version: found, .. }) if found != VERSION => {
                Err(LogError::OtherVersion { file, found, supported: VERSION })
            }
            Some(FileHeader { network: found, .. }) if found != expected.network => {
                Err(LogError::OtherNetwork { file, found, expected: expected.network })
            }
            Some(_) => Err(LogError::Misnamed { file }),
            None => {
                let right = expected.encode().into_iter().zip(bytes).take_while(|(a, b)| a == b);
                Ok(Some(right.count() as u64))
            }
        }
    }

    /// The next head, and the first and last byte before it that are not zero.
    async fn search(&mut self) -> Result<(Option<(u64, Head)>, Option<(u64, u64)>), LogError> {
        let (mut start, mut litter) = (self.offset, None);
        while start < self.size {
            let bytes = self.fetch(start, HEAD_BYTES as u64).await?;
            // A head that starts in the last few bytes is for the next window to show whole.
            let is_last = start + bytes.len() as u64 >= self.size || bytes.len() < HEAD_BYTES;
            let searched = if is_last { bytes.len() } else { bytes.len() - (HEAD_BYTES - 1) };
            for (number, chunk) in bytes[..searched].chunks(ZEROS.len()).enumerate() {
                if *chunk == ZEROS[..chunk.len()] {
                    continue;
                }
                for (index, byte) in (number * ZEROS.len()..).zip(chunk).filter(|(_, b)| **b != 0) {
                    let offset = start + index as u64;
                    if *byte == MARK[0]
                        && let Some(head) = Head::decode(&bytes[index..], self.name.salt, offset)
                        && self.is_possible(offset, &head)
                    {
                        return Ok((Some((offset, head)), litter));
                    }
                    litter = Some((litter.map_or(offset, |(first, _)| first), offset));
                }
            }
            // A search that goes on for long reads in large steps again.
            self.met_large_payload &= start < block_ceiling(self.offset);
            start = if is_last { self.size } else { start + searched as u64 };
        }
        Ok((None, litter))
    }

    /// Keeps a file whose checksums were forged from sizing an allocation.
    fn is_possible(&self, offset: u64, head: &Head) -> bool {
        let records = u64::from(head.counts.records);
        let key_is_possible = |first| head.key.checked_sub(first).is_some_and(|n| n < records);
        head.len as usize <= MAX_PAYLOAD_BYTES
            && offset + head.size() <= self.size
            && head.group <= offset
            && head.counts.since(self.counts.with(head.kind)).is_some()
            && records <= offset / HEAD_BYTES as u64
            && (records == 0 || self.name.kind.first().is_some_and(key_is_possible))
    }

    /// Keys rise by at most one a record, so `lost` records reach only so far below `head`.
    fn keys_hidden_before(&self, head: &Head, lost: u64) -> Option<RangeInclusive<u64>> {
        let last = if head.kind == Kind::Record { head.key.checked_sub(1)? } else { head.key };
        let first = last.saturating_sub(lost.checked_sub(1)?).max(self.name.kind.first()?);
        (first <= last).then_some(first..=last)
    }

    async fn record(&mut self, offset: u64, head: Head) -> Result<Found, LogError> {
        self.met_large_payload = u64::from(head.len) > READ_AHEAD_BYTES / 4;
        let payload = match self.depth {
            Depth::Heads => Payload::Unread,
            Depth::Payloads => {
                let mut bytes = self.fetch(offset + HEAD_BYTES as u64, head.len.into()).await?;
                bytes.truncate(head.len as usize);
                if head.vouches_for(&bytes) { Payload::Whole(bytes) } else { Payload::Broken }
            }
        };
        (self.offset, self.counts) = (offset + head.size(), head.counts);
        Ok(Found::Record(offset, head, payload))
    }

    /// At least `len` bytes from `start`, unless the file ends first.
    async fn fetch(&mut self, start: u64, len: u64) -> Result<Bytes, LogError> {
        let window_end = self.window_start + self.window.len() as u64;
        let end = self.size.min(start + len);
        if start >= end {
            return Ok(Bytes::new());
        }
        if start < self.window_start || end > window_end {
            let ahead =
                if self.met_large_payload { 2 * HEAD_BYTES as u64 } else { READ_AHEAD_BYTES };
            let end = self.size.min(block_ceiling(end) + ahead);
            self.window = self.folder.read(self.name, start, end).await?;
            self.window_start = start;
        }
        Ok(self.window.slice((start - self.window_start) as usize..))
    }
}
