//! Reads one object in ranges, which grow for as long as the read goes on.

use std::fmt::Display;
use std::sync::Arc;

use arma_wire::archive::Archivable;
use arma_wire::{Batch, BlockNumber, CertifiedHeader, NetworkId};
use bytes::{Buf, Bytes};

use crate::format::{Head, LONGEST_HEAD_BYTES};
use crate::{ArchiveError, Result, Store, layout};

const FIRST_RANGE_BYTES: u64 = 64 << 10;
const LARGEST_RANGE_BYTES: u64 = 16 << 20;

pub(crate) struct Object {
    store: Arc<Store>,
    name: String,
    pub(crate) head: Head,
    /// Where the next record starts, and where its block ends.
    offset: u64,
    end: u64,
    /// What was fetched from `offset` on.
    ahead: Bytes,
    range_bytes: u64,
}

impl Object {
    /// `None` if no object starts at that block.
    pub(crate) fn open(
        store: &Arc<Store>,
        network: NetworkId,
        first: BlockNumber,
    ) -> Result<Option<Self>> {
        let name = layout::object(first);
        let Some(part) = store.get(&name, 0..LONGEST_HEAD_BYTES).map_err(|error| match error {
            ArchiveError::Store(cause) if !cause.contains(&name) => {
                ArchiveError::Store(format!("{name}: {cause}"))
            }
            other => other,
        })?
        else {
            return Ok(None);
        };
        let head = Head::parse(&part.bytes).map_err(|fault| ArchiveError::damaged(&name, fault))?;
        let size_bytes = head.start_of(head.entries.len());
        let fault = if head.network != network {
            "it is of another network".to_owned()
        } else if head.first != first {
            format!(
                "it holds blocks {} to {}, and belongs at {}",
                head.first,
                head.last(),
                layout::object(head.first)
            )
        } else if size_bytes != part.object_bytes {
            format!("it has {} bytes, and should have {size_bytes}", part.object_bytes)
        } else {
            let (store, ahead, range_bytes) = (store.clone(), part.bytes, FIRST_RANGE_BYTES);
            return Ok(Some(Self { store, name, head, offset: 0, end: 0, ahead, range_bytes }));
        };
        Err(ArchiveError::damaged(&name, fault))
    }

    pub(crate) fn holds(&self, block: BlockNumber) -> bool {
        (self.head.first..=self.head.last()).contains(&block)
    }

    pub(crate) fn damaged(&self, fault: impl Display) -> ArchiveError {
        ArchiveError::damaged(&self.name, fault)
    }

    /// Goes to a block that it holds, and reads its header, which is well-formed and otherwise unchecked.
    pub(crate) fn header(
        &mut self,
        block: BlockNumber,
        most_bytes: usize,
    ) -> Result<CertifiedHeader> {
        let index = block.since(self.head.first) as usize;
        self.seek(self.head.start_of(index));
        self.end = self.head.start_of(index + 1);
        let size_bytes = self.record_size(most_bytes)?;
        let (crc, bytes) = (self.take(4)?.get_u32_le(), self.take(size_bytes)?);
        let certified =
            (crc32fast::hash(&bytes) == crc).then(|| CertifiedHeader::from_archive(&bytes).ok());
        let is_as_listed = |it: &CertifiedHeader| {
            it.header.number == block
                && it.header.time().unwrap_or_default() == self.head.entries[index].time
        };
        let fault =
            || self.damaged(format_args!("the header of block {block} is not as it was written"));
        certified.flatten().filter(is_as_listed).ok_or_else(fault)
    }

    /// The block's next batch, if it is well-formed.
    pub(crate) fn batch(&mut self, most_bytes: usize) -> Result<Option<Batch>> {
        let size_bytes = self.record_size(most_bytes)?;
        Ok(Batch::parse(self.take(size_bytes)?).ok())
    }

    pub(crate) fn skip_batch(&mut self, most_bytes: usize) -> Result<()> {
        let size_bytes = self.record_size(most_bytes)?;
        self.seek(self.offset + size_bytes);
        Ok(())
    }

    pub(crate) fn is_at_end_of_block(&self) -> bool {
        self.offset == self.end
    }

    fn seek(&mut self, offset: u64) {
        match offset.checked_sub(self.offset).filter(|it| *it <= self.ahead.len() as u64) {
            Some(skipped) => self.ahead.advance(skipped as usize),
            None => self.ahead.clear(),
        }
        self.offset = offset;
    }

    fn record_size(&mut self, most_bytes: usize) -> Result<u64> {
        let (at, size_bytes) = (self.offset, u64::from(self.take(4)?.get_u32_le()));
        match size_bytes <= (most_bytes as u64).min(self.end - self.offset) {
            true => Ok(size_bytes),
            false => Err(self.damaged(format_args!("the record at byte {at} has a false size"))),
        }
    }

    fn take(&mut self, count: u64) -> Result<Bytes> {
        let (at, object_bytes) = (self.offset, self.head.start_of(self.head.entries.len()));
        let is_within = self.end.checked_sub(at).is_some_and(|left| count <= left);
        if is_within && (self.ahead.len() as u64) < count {
            let range = at..at.saturating_add(count.max(self.range_bytes)).min(object_bytes);
            self.ahead = self.store.get(&self.name, range)?.map(|it| it.bytes).unwrap_or_default();
            self.range_bytes = LARGEST_RANGE_BYTES.min(16 * self.range_bytes);
        }
        if !is_within || (self.ahead.len() as u64) < count {
            return Err(self.damaged(format_args!("a record is cut short at byte {at}")));
        }
        self.offset += count;
        Ok(self.ahead.split_to(count as usize))
    }
}
