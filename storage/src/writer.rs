//! Adds groups to one file.

use crate::folder::Folder;
use crate::format::{
    BLOCK, Counts, FILE_HEADER_BYTES, FileHeader, HEAD_BYTES, Head, Kind, block_ceiling,
};
use crate::index::Slot;
use crate::name::{FileName, Scratch};
use crate::{Disk, LogError};

/// Room for a seal, and one block that stays empty so that an unsealed file shows as such.
pub(crate) const SPARE_BYTES: u64 = 2 * BLOCK;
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

/// A file that is ready to become a segment. Its first block and its last two are zeros.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spare {
    pub(crate) name: Scratch,
    pub(crate) size: u64,
    /// Up to here a write changes no extent.
    pub(crate) written_to: u64,
    /// Up to here it may still hold the bytes of an earlier segment.
    pub(crate) stale_to: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Writer {
    pub(crate) name: FileName,
    /// Set while the file does not have its name yet.
    draft: Option<Scratch>,
    /// Of the file, with its unused space.
    pub(crate) size: u64,
    /// Where the next group goes.
    pub(crate) end: u64,
    written_to: u64,
    stale_to: u64,
    pub(crate) last_group: u64,
    groups: u64,
    /// Of all entries, without the padding.
    pub(crate) entry_bytes: u64,
    pub(crate) counts: Counts,
    key: u64,
    pub(crate) is_sealed: bool,
}

impl Writer {
    pub(crate) fn new(name: FileName, size: u64) -> Self {
        Self {
            name,
            draft: None,
            size,
            end: 0,
            written_to: 0,
            stale_to: 0,
            last_group: 0,
            groups: 1,
            entry_bytes: 0,
            counts: Counts::default(),
            key: 0,
            is_sealed: false,
        }
    }

    /// For a spare that has been given this name.
    pub(crate) fn of_spare(
        name: FileName,
        Spare { size, written_to, stale_to, .. }: Spare,
    ) -> Self {
        Self { written_to, stale_to, ..Self::new(name, size) }
    }

    /// For an empty file that will take the place of `name`.
    pub(crate) fn of_draft(name: FileName, draft: Scratch) -> Self {
        Self { draft: Some(draft), written_to: u64::MAX, ..Self::new(name, 0) }
    }

    /// Whether its writes are so small that changing extents would be much of their cost.
    pub(crate) fn is_light(&self) -> bool {
        self.end <= self.groups * SMALL_GROUP_BYTES
    }

    fn file(&self) -> String {
        self.draft.map_or_else(|| self.name.to_string(), |draft| draft.to_string())
    }

    /// Moves past the record at `offset`.
    pub(crate) fn pass(&mut self, offset: u64, head: &Head) {
        self.end = block_ceiling(offset + head.size());
        self.groups += u64::from(head.group != self.last_group);
        self.entry_bytes += head.size();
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
            self.grow(folder, group + len, grow_to).await?;
        }
        let zeros = if is_seal {
            // What follows the seal of a file that is not the last would count as damage.
            std::mem::take(&mut self.stale_to).saturating_sub(group + len)
        } else if group + len > self.written_to && len <= SMALL_GROUP_BYTES {
            ZEROS_AHEAD_BYTES.min(group).min(self.size - SPARE_BYTES - group - len)
        } else {
            0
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

        folder.write_synced(self.file(), group, buffer).await?;
        Ok(slots)
    }

    /// On a disk that is nearly full it takes only what is `needed`.
    async fn grow<D: Disk>(
        &mut self,
        folder: &Folder<D>,
        needed: u64,
        wanted: u64,
    ) -> Result<(), LogError> {
        let (least, mut size) =
            (needed + SPARE_BYTES, block_ceiling(wanted).max(needed) + SPARE_BYTES);
        while let Err(error) = folder.preallocate(self.file(), size).await {
            if !error.is_disk_full() {
                return Err(error);
            }
            // The attempt keeps whatever space it did find.
            folder.truncate(self.file(), self.size).await?;
            if std::mem::replace(&mut size, least) == least {
                return Err(error);
            }
        }
        self.size = size;
        // So that no power cut leaves a torn group in the file's last block.
        folder.sync(self.file()).await
    }

    /// Marks all that the file holds as synced.
    pub(crate) async fn seal<D: Disk>(&mut self, folder: &Folder<D>) -> Result<(), LogError> {
        if !self.is_sealed {
            self.write(folder, &[Part { kind: Kind::Seal, key: 0, payload: &[] }], 0).await?;
        }
        Ok(())
    }

    /// Seals the file, and gives its unused space back.
    pub(crate) async fn finish<D: Disk>(&mut self, folder: &Folder<D>) -> Result<(), LogError> {
        self.seal(folder).await?;
        if self.size > self.end {
            folder.truncate(self.file(), self.end).await?;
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
