//! The names in an archive. They sort as their numbers do, and lie in nested folders of at most about a thousand, so a
//! search lists the same few folders however large the archive is.

use arma_wire::{BlockNumber, ConfigNumber, ConfigStep, Timestamp};

use crate::{Result, Store};

pub(crate) const MANIFEST: &str = "archive.toml";
/// No object holds blocks of two volumes, so one listing has the object of any block.
pub(crate) const VOLUME_BLOCKS: u64 = 1000;

const BLOCKS: &str = "blocks";
const TIMES: &str = "times";

pub(crate) fn step(number: ConfigNumber) -> String {
    format!("configs/{}", ConfigStep::file_name(number))
}

fn volume(block: BlockNumber) -> String {
    let volume = block.0 / VOLUME_BLOCKS;
    format!("{BLOCKS}/{:06}/{:03}", volume / 1000, volume % 1000)
}

pub(crate) fn object(first: BlockNumber) -> String {
    format!("{}/{:012}.arma", volume(first), first.0)
}

/// `None` for a name that is none of Arma's.
fn first_block_of(name: &str) -> Option<BlockNumber> {
    let first = BlockNumber(name.rsplit('/').next()?.strip_suffix(".arma")?.parse().ok()?);
    (object(first) == name).then_some(first)
}

pub(crate) fn ends_volume(block: BlockNumber) -> bool {
    block.next().0.is_multiple_of(VOLUME_BLOCKS)
}

/// An empty object, which says when the object of `first` begins: `times/2030-01/31T12/00/00.000000000Z-7`.
pub(crate) fn time_entry(time: Timestamp, first: BlockNumber) -> String {
    let mut text = time.to_string().replace(':', "/");
    text.replace_range("YYYY-MM".len().."YYYY-MM-".len(), "/");
    format!("{TIMES}/{text}-{first}")
}

/// The first blocks of the objects in the volume of `block`, rising.
pub(crate) fn objects_beside(store: &Store, block: BlockNumber) -> Result<Vec<BlockNumber>> {
    let volume = volume(block);
    let names = store.list(&volume)?;
    Ok(names.iter().filter_map(|name| first_block_of(&format!("{volume}/{name}"))).collect())
}

/// The first block of the first object that starts after `block`.
pub(crate) fn object_after(store: &Store, block: BlockNumber) -> Result<Option<BlockNumber>> {
    Search { store, bound: &object(block), is_rising: true, value_of: first_block_of }
        .run(BLOCKS, 3)
}

pub(crate) fn last_object(store: &Store) -> Result<Option<BlockNumber>> {
    Search { store, bound: "c", is_rising: false, value_of: first_block_of }.run(BLOCKS, 3)
}

/// The first block of the last object that begins before `time`, as the index has it.
pub(crate) fn object_before(store: &Store, time: Timestamp) -> Result<Option<BlockNumber>> {
    let value_of = |name: &str| name.rsplit_once("Z-")?.1.parse().ok().map(BlockNumber);
    let bound = &time_entry(time, BlockNumber(0));
    Search { store, bound, is_rising: false, value_of }.run(TIMES, 4)
}

/// For the nearest name beyond `bound` that has a value.
struct Search<'a> {
    store: &'a Store,
    bound: &'a str,
    is_rising: bool,
    value_of: fn(&str) -> Option<BlockNumber>,
}

impl Search<'_> {
    /// A crash leaves a few empty folders, and a lying store any number.
    const MOST_LISTINGS: u32 = 64;

    fn run(&self, folder: &str, depth: u32) -> Result<Option<BlockNumber>> {
        self.within(folder, depth, &mut { Self::MOST_LISTINGS })
    }

    fn within(&self, folder: &str, depth: u32, listings: &mut u32) -> Result<Option<BlockNumber>> {
        let Some(left) = listings.checked_sub(1) else {
            return Err(crate::ArchiveError::damaged(
                folder,
                "it is one of too many empty folders",
            ));
        };
        *listings = left;
        let mut names = self.store.list(folder)?;
        if !self.is_rising {
            names.reverse();
        }
        for name in names.iter().filter(|name| name.starts_with(|it: char| it.is_ascii_digit())) {
            let path = format!("{folder}/{name}");
            let is_beyond = if self.is_rising { *path > *self.bound } else { *path < *self.bound };
            let found = match depth {
                1 => (self.value_of)(&path).filter(|_| is_beyond),
                _ if is_beyond || self.bound.starts_with(&path) => {
                    self.within(&path, depth - 1, listings)?
                }
                _ => None,
            };
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_those_of_the_format() {
        assert_eq!(object(BlockNumber(12_345_678)), "blocks/000012/345/000012345678.arma");
        let time = Timestamp(1_896_091_262_000_000_003);
        assert_eq!(time_entry(time, BlockNumber(7)), "times/2030-01/31T12/01/02.000000003Z-7");
        assert_eq!(first_block_of("blocks/000000/001/000000000007.arma"), None);
    }
}
