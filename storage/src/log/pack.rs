//! Writes a sealed segment anew without its padding.
//!
//! Each write is padded to a disk block, so under light load a segment is mostly zeros. The copy has
//! the same name and the same records in a few large groups, and of the notes only the last.

use std::io::ErrorKind;

use bytes::Bytes;

use super::Log;
use crate::format::Kind;
use crate::name::Scratch;
use crate::scan::{Depth, Found, Payload, Scanner};
use crate::writer::{Part, Writer};
use crate::{Disk, LogError};

/// A group of the copy ends after this much of the original, which its entries keep in memory.
const STRETCH_BYTES: u64 = 2 << 20;

impl<D: Disk> Log<D> {
    /// False if the segment stays as it is, because it is damaged or the disk has no room for a copy.
    pub(super) async fn pack(&self, sealed: Writer) -> Result<bool, LogError> {
        let (name, folder) = (sealed.name, &self.folder);
        match self.copy_packed(sealed).await {
            Ok(true) => {}
            Err(error) if !error.is_disk_full() => return Err(error),
            _ => return folder.discard(Scratch::Packed).await.map(|()| false),
        }
        let spare = self.reuse_as(name, sealed.end);
        let put_in_place = async {
            if spare.is_some() {
                match folder.swap(Scratch::Packed, name).await {
                    Err(error) if error.is(ErrorKind::Unsupported) => {}
                    swapped => return swapped.map(|()| spare),
                }
            }
            folder.rename(Scratch::Packed, name).await.map(|()| None)
        };
        let spare = self.replace(name, put_in_place).await?;
        folder.sync_folder().await?;
        if let Some(spare) = spare {
            folder.rename(Scratch::Packed, spare).await?;
            self.reuse(spare, sealed.size, sealed.end).await?;
        }
        Ok(true)
    }

    async fn copy_packed(&self, sealed: Writer) -> Result<bool, LogError> {
        let Ok(mut scanner) = Scanner::open(&self.folder, sealed.name, Depth::Payloads).await
        else {
            return Ok(false);
        };
        self.folder.create(Scratch::Packed).await?;
        let mut copy = Writer::of_draft(sealed.name, Scratch::Packed);
        let (mut group, mut group_end, mut note, mut counts) =
            (Vec::new(), STRETCH_BYTES, None, None);
        loop {
            let (offset, head, payload) = match scanner.next().await {
                Ok(Some(Found::Record(offset, head, Payload::Whole(payload)))) => {
                    (offset, head, payload)
                }
                Ok(None) if counts == Some(sealed.counts) => break,
                _ => return Ok(false),
            };
            if offset >= group_end && !group.is_empty() {
                self.write_group(&mut copy, &std::mem::take(&mut group), sealed).await?;
                group_end = offset + STRETCH_BYTES;
            }
            counts = Some(head.counts);
            match head.kind {
                Kind::Seal => {}
                Kind::Note => note = Some((Kind::Note, 0, payload)),
                kind => group.push((kind, head.key, payload)),
            }
        }
        group.extend(note);
        if !group.is_empty() {
            self.write_group(&mut copy, &group, sealed).await?;
        }
        copy.finish(&self.folder).await?;
        self.folder.sync(Scratch::Packed).await?;
        Ok(true)
    }

    async fn write_group(
        &self,
        copy: &mut Writer,
        group: &[(Kind, u64, Bytes)],
        sealed: Writer,
    ) -> Result<(), LogError> {
        let parts =
            group.iter().map(|(kind, key, payload)| Part { kind: *kind, key: *key, payload });
        copy.write(&self.folder, &Vec::from_iter(parts), sealed.entry_bytes).await.map(drop)
    }
}
