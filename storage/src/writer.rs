//! Adds groups to one file.

use crate::folder::Folder;
use crate::format::{
    BLOCK, Counts, FILE_HEADER_BYTES, FileHeader, HEAD_BYTES, Head, Kind, block_ceiling,
};
use crate::index::Slot;
use crate::name::FileName;
use crate::{Disk, LogError};

/// Room for a seal, and one block that stays empty so that an unsealed file shows as such.
const SPARE_BYTES: u64 = 2 * BLOCK;
/// A piece of a payload this large is still in the cache when it is summed.
const PIECE_BYTES: usize = 64 << 10;

/// The first write to preallocated space changes the file's extents, which doubles the time of a
/// small write's sync. So a write this small also covers the space ahead with zeros.
const SMALL_GROUP_BYTES: u64 = 16 << 10;
const ZEROS_AHEAD_BYTES: u64 = 256 << 10;

/// A record on its way into a group. Only keyed kinds use the key.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Part<'a> {
    pub(crate) kind: Kind,
    pub(crate) key: u64,
    pub(crate) payload: &'a [u8],
}

impl Part<'_> {
    pub(crate) fn size(&self) -> u64 {
        (HEAD_BYTES + self.payload.len()) as u64
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Writer {
    pub(crate) name: FileName,
    /// Of the file, with its unused space.
    pub(crate) size: u64,
    /// Where the next group goes.
    pub(crate) end: u64,
    written_to: u64,
    pub(crate) last_group: u64,
    pub(crate) counts: Counts,
    key: u64,
    pub(crate) is_sealed: bool,
}

impl Writer {
    pub(crate) fn new(name: FileName, size: u64) -> Self {
        let counts = Counts::default();
        Self { name, size, end: 0, written_to: 0, last_group: 0, counts, key: 0, is_sealed: false }
    }

    /// Moves past the record at `offset`.
    pub(crate) fn pass(&mut self, offset: u64, head: &Head) {
        self.end = block_ceiling(offset + head.size());
        (self.last_group, self.counts, self.key) = (head.group, head.counts, head.key);
        self.is_sealed = head.kind == Kind::Seal;
    }

    pub(crate) async fn create<D: Disk>(
        folder: &Folder<D>,
        name: FileName,
    ) -> Result<Self, LogError> {
        folder.create(name).await?;
        folder.sync_folder().await?;
        Ok(Self::new(name, 0))
    }

    /// Writes and syncs one group, and returns the keys and slots of its keyed records.
    /// A file that is too short for it grows to at least `grow_to`.
    pub(crate) async fn write<D: Disk>(
        &mut self,
        folder: &Folder<D>,
        parts: &[Part<'_>],
        grow_to: u64,
    ) -> Result<Vec<(u64, Slot)>, LogError> {
        let group = self.end;
        let header_bytes = if group == 0 { FILE_HEADER_BYTES } else { 0 };
        let len = block_ceiling(header_bytes as u64 + parts.iter().map(Part::size).sum::<u64>());
        let is_seal = matches!(parts, [Part { kind: Kind::Seal, .. }]);
        if group + len + if is_seal { BLOCK } else { SPARE_BYTES } > self.size {
            self.size = block_ceiling(grow_to).max(group + len) + SPARE_BYTES;
            folder.preallocate(self.name, self.size).await?;
            // So that no power cut leaves a torn group in the file's last block.
            folder.sync(self.name).await?;
        }

        let is_fresh = group + len > self.written_to;
        let zeros = match is_fresh && len <= SMALL_GROUP_BYTES && !is_seal {
            true => ZEROS_AHEAD_BYTES.min(group).min(self.size - SPARE_BYTES - group - len),
            false => 0,
        };
        self.written_to = self.written_to.max(group + len + zeros);
        let mut buffer = folder.disk.buffer((len + zeros) as usize);
        let (header, mut rest) = buffer.as_mut().split_at_mut(header_bytes);
        if group == 0 {
            header.copy_from_slice(&FileHeader::new(self.name, folder.network).encode());
        }
        let (mut offset, mut slots) = (group + header_bytes as u64, Vec::new());
        for part in parts {
            let record;
            (record, rest) = rest.split_at_mut(part.size() as usize);
            let head = Head {
                kind: part.kind,
                len: part.payload.len() as u32,
                key: if part.kind.is_keyed() { part.key } else { self.key },
                group,
                counts: self.counts.with(part.kind),
                payload_checksum: copy_and_sum(part.payload, &mut record[HEAD_BYTES..]),
            };
            record[..HEAD_BYTES].copy_from_slice(&head.encode(self.name.salt, offset));
            if part.kind.is_keyed() {
                slots.push((part.key, Slot::Record { offset, len: head.len }));
            }
            self.pass(offset, &head);
            offset += head.size();
        }
        rest.fill(0);

        folder.write_synced(self.name, group, buffer).await?;
        Ok(slots)
    }

    /// Marks all that the file holds as synced, and gives its unused space back.
    pub(crate) async fn seal<D: Disk>(&mut self, folder: &Folder<D>) -> Result<(), LogError> {
        if !self.is_sealed {
            self.write(folder, &[Part { kind: Kind::Seal, key: 0, payload: &[] }], 0).await?;
        }
        if self.size > self.end {
            folder.truncate(self.name, self.end).await?;
            self.size = self.end;
        }
        Ok(())
    }
}

fn copy_and_sum(from: &[u8], to: &mut [u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    for (from, to) in from.chunks(PIECE_BYTES).zip(to.chunks_mut(PIECE_BYTES)) {
        to.copy_from_slice(from);
        hasher.update(from);
    }
    hasher.finalize()
}
