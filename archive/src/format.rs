//! The bytes of an object, in version 1. `docs/formats.md` describes them.

use std::sync::Arc;

use arma_wire::archive::Archivable;
use arma_wire::{Batch, BlockNumber, CertifiedHeader, NetworkId, Timestamp};
use bytes::{Buf, BufMut, Bytes};

use crate::layout::VOLUME_BLOCKS;

const MAGIC: &[u8; 8] = b"ARMA-ARC";
pub(crate) const VERSION: u32 = 1;
const FIXED_BYTES: usize = 56;
const ENTRY_BYTES: usize = 16;
const CRC_BYTES: usize = 4;
pub(crate) const LONGEST_HEAD_BYTES: u64 = Head::size_bytes(VOLUME_BLOCKS as usize);

/// A certified header, with the batches that were asked for.
pub struct Block {
    pub certified: Arc<CertifiedHeader>,
    pub batches: Vec<Batch>,
}

/// What an object starts with.
#[derive(Debug, PartialEq)]
pub(crate) struct Head {
    pub(crate) network: NetworkId,
    pub(crate) first: BlockNumber,
    /// Never empty.
    pub(crate) entries: Vec<Entry>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Entry {
    /// 0 for a block with no time.
    pub(crate) time: Timestamp,
    /// Where in the object the block ends.
    pub(crate) end: u64,
}

impl Block {
    pub fn number(&self) -> BlockNumber {
        self.certified.header.number
    }

    pub(crate) fn time(&self) -> Timestamp {
        self.certified.header.time().unwrap_or_default()
    }

    /// The header has a checksum, as its signatures do not cover how it is laid out.
    fn parts(&self) -> Vec<Bytes> {
        let header = self.certified.as_ref().to_archive();
        let mut start = (header.len() as u32).to_le_bytes().to_vec();
        start.put_u32_le(crc32fast::hash(&header));
        start.extend(header);
        let mut parts = vec![start.into()];
        for batch in &self.batches {
            let size = Bytes::copy_from_slice(&(batch.archive().len() as u32).to_le_bytes());
            parts.extend([size, batch.archive().clone()]);
        }
        parts
    }
}

/// An object of consecutive blocks, in parts that share the batches' memory.
pub(crate) fn encode(network: NetworkId, blocks: &[Block]) -> Vec<Bytes> {
    let (mut parts, mut end) = (vec![Bytes::new()], Head::size_bytes(blocks.len()));
    let mut head = Head { network, first: blocks[0].number(), entries: Vec::new() };
    for block in blocks {
        parts.extend(block.parts().into_iter().inspect(|part| end += part.len() as u64));
        head.entries.push(Entry { time: block.time(), end });
    }
    parts[0] = head.to_bytes().into();
    parts
}

impl Head {
    pub(crate) const fn size_bytes(count: usize) -> u64 {
        (FIXED_BYTES + count * ENTRY_BYTES + CRC_BYTES) as u64
    }

    pub(crate) fn last(&self) -> BlockNumber {
        self.first.plus(self.entries.len() as u64 - 1)
    }

    /// Where the block with this entry starts. One past the last gives the object's size.
    pub(crate) fn start_of(&self, index: usize) -> u64 {
        index.checked_sub(1).map_or(Self::size_bytes(self.entries.len()), |it| self.entries[it].end)
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u32_le(VERSION);
        bytes.put_u32_le(self.entries.len() as u32);
        bytes.put_slice(&self.network.0);
        bytes.put_u64_le(self.first.0);
        for entry in &self.entries {
            bytes.put_u64_le(entry.time.0);
            bytes.put_u64_le(entry.end);
        }
        bytes.put_u32_le(crc32fast::hash(&bytes));
        bytes
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, String> {
        let mut rest = bytes.strip_prefix(MAGIC).filter(|_| bytes.len() >= FIXED_BYTES);
        let rest = rest.as_mut().ok_or("it does not start as Arma's objects do")?;
        let (version, count) = (rest.get_u32_le(), rest.get_u32_le());
        if version != VERSION {
            return Err(format!(
                "it has format version {version}, and this release knows {VERSION}"
            ));
        }
        let count = count.min(VOLUME_BLOCKS as u32 + 1) as usize;
        let whole =
            bytes.get(..Self::size_bytes(count) as usize).and_then(<[u8]>::split_last_chunk);
        if whole.is_none_or(|(covered, crc)| crc32fast::hash(covered) != u32::from_le_bytes(*crc)) {
            return Err("its table of blocks fails its checksum".to_owned());
        }
        let network = NetworkId(std::array::from_fn(|_| rest.get_u8()));
        let first = BlockNumber(rest.get_u64_le());
        let entry = |_| Entry { time: Timestamp(rest.get_u64_le()), end: rest.get_u64_le() };
        let head = Self { network, first, entries: (0..count).map(entry).collect() };
        let fits = count > 0 && first.0 % VOLUME_BLOCKS + count as u64 <= VOLUME_BLOCKS;
        match fits && (0..count).all(|at| head.start_of(at) < head.start_of(at + 1)) {
            true => Ok(head),
            false => Err("its table of blocks is out of order".to_owned()),
        }
    }
}

/// Any bytes are refused, or give a head that is written the same.
pub fn fuzz_head(bytes: &[u8]) {
    if let Ok(head) = Head::parse(bytes) {
        assert!(bytes.starts_with(&head.to_bytes()) && head.last() >= head.first);
    }
}
