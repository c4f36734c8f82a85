//! Reads a whole archive, and goes on after a fault with the next object.

use std::ops::RangeInclusive;

use arma_wire::{BlockNumber, Header, HeaderHash};

use crate::{Archive, ArchiveError, Blocks, Result, layout};

const MOST_FAULTS: usize = 100;

#[derive(Debug, Default)]
pub struct Verified {
    /// The first and the last that are intact.
    pub blocks: Option<RangeInclusive<BlockNumber>>,
    pub head: Option<HeaderHash>,
    pub objects: u64,
    pub bytes: u64,
    pub transactions: u64,
    /// The first of each object, and at most a hundred.
    pub faults: Vec<ArchiveError>,
}

/// It fails only if the store does.
pub fn verify(archive: &Archive, mut progress: impl FnMut(BlockNumber)) -> Result<Verified> {
    let (mut archive, mut found, mut last) = (archive.clone(), Verified::default(), None::<Header>);
    // The first block that no object so far has held. After a damaged object that is unknown.
    let (mut wanted, mut listed) = (Some(archive.first_block()?), BlockNumber(0));
    while let Some(start) = layout::object_after(&archive.store, listed)? {
        listed = start;
        for first in
            layout::objects_beside(&archive.store, start)?.into_iter().filter(|it| *it >= start)
        {
            listed = first;
            progress(first);
            if let Some(wanted) = wanted.filter(|wanted| *wanted < first) {
                found.faults.push(ArchiveError::Missing {
                    name: layout::object(wanted),
                    first: wanted,
                    last: first.minus(1),
                });
            }
            let mut blocks = Blocks::new(archive, first);
            blocks.previous =
                last.clone().filter(|it| it.number.next() == first).or(blocks.previous);
            wanted = match found.add_object(&mut blocks, &mut last) {
                Ok(()) => last.as_ref().map(|it| it.number.next()),
                Err(error @ ArchiveError::Store(_)) => return Err(error),
                Err(fault) => {
                    found.faults.push(fault);
                    None
                }
            };
            archive = blocks.archive;
            if found.faults.len() >= MOST_FAULTS {
                return Ok(found);
            }
        }
    }
    Ok(found)
}

impl Verified {
    /// Reads the object that starts at the cursor. `last` is the newest header so far.
    fn add_object(&mut self, blocks: &mut Blocks, last: &mut Option<Header>) -> Result<()> {
        let first = blocks.cursor();
        let vanished =
            || ArchiveError::damaged(&layout::object(first), "it is listed, and cannot be read");
        let head =
            &blocks.object.insert(blocks.archive.object_at(first)?.ok_or_else(vanished)?).head;
        let (end, size_bytes) = (head.last(), head.start_of(head.entries.len()));
        while blocks.cursor() <= end {
            let header = blocks.read(|_| true)?.ok_or_else(vanished)?.certified.header.clone();
            if last.as_ref().is_none_or(|last| last.number < header.number) {
                self.transactions +=
                    header.batches.iter().map(|it| u64::from(it.count)).sum::<u64>();
                let start = self.blocks.take().map_or(header.number, |blocks| *blocks.start());
                (self.blocks, self.head) = (Some(start..=header.number), Some(header.hash()));
                *last = Some(header);
            }
        }
        self.objects += 1;
        self.bytes += size_bytes;
        Ok(())
    }
}
