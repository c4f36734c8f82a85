//! The bytes of a log file. `docs/formats.md` gives the layout, and the reasons for it.

use arma_wire::NetworkId;

use crate::BLOCK_BYTES;
use crate::name::FileName;

pub(crate) const VERSION: u32 = 1;
pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;
pub(crate) const FILE_HEADER_BYTES: usize = 52;
pub(crate) const HEAD_BYTES: usize = 36;
pub(crate) const MAX_PAYLOAD_BYTES: usize = 1 << 28;
pub(crate) const MARK: [u8; 3] = [0xa7, b'R', b'C'];
const MAGIC: [u8; 8] = *b"ARMA LOG";

pub(crate) fn block_floor(offset: u64) -> u64 {
    offset - offset % BLOCK
}

pub(crate) fn block_ceiling(offset: u64) -> u64 {
    offset.next_multiple_of(BLOCK)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileHeader {
    pub(crate) version: u32,
    pub(crate) network: NetworkId,
    name_checksum: u32,
}

impl FileHeader {
    pub(crate) fn new(name: FileName, network: NetworkId) -> Self {
        let name_checksum = crc32fast::hash(name.to_string().as_bytes());
        Self { version: VERSION, network, name_checksum }
    }

    pub(crate) fn encode(&self) -> [u8; FILE_HEADER_BYTES] {
        let mut bytes = [0; FILE_HEADER_BYTES];
        bytes[..8].copy_from_slice(&MAGIC);
        bytes[8..12].copy_from_slice(&self.version.to_le_bytes());
        bytes[12..44].copy_from_slice(&self.network.0);
        bytes[44..48].copy_from_slice(&self.name_checksum.to_le_bytes());
        let checksum = crc32fast::hash(&bytes[..48]);
        bytes[48..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..FILE_HEADER_BYTES)?;
        let header = Self {
            version: u32_at(bytes, 8)?,
            network: NetworkId(*bytes[12..].first_chunk()?),
            name_checksum: u32_at(bytes, 44)?,
        };
        (header.encode() == bytes).then_some(header)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A record whose key differs from that of the record before it.
    Record = 1,
    /// A further record under the same key.
    Repeat = 2,
    Note = 3,
    /// The log's note as it stood when the segment was started.
    CarriedNote = 4,
    /// An empty group of its own, which proves that all before it was synced.
    Seal = 5,
}

impl Kind {
    pub(crate) fn is_keyed(self) -> bool {
        matches!(self, Self::Record | Self::Repeat)
    }
}

/// How many keyed records and how many notes a file holds, up to some point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub(crate) records: u32,
    pub(crate) notes: u32,
}

impl Counts {
    pub(crate) fn with(self, kind: Kind) -> Self {
        Self {
            records: self.records.saturating_add(kind.is_keyed().into()),
            notes: self.notes.saturating_add((kind == Kind::Note).into()),
        }
    }

    /// `None` if these are fewer than `earlier`.
    pub(crate) fn since(self, earlier: Self) -> Option<Self> {
        Some(Self {
            records: self.records.checked_sub(earlier.records)?,
            notes: self.notes.checked_sub(earlier.notes)?,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    pub(crate) kind: Kind,
    pub(crate) len: u32,
    pub(crate) key: u64,
    /// The offset of the group's start.
    pub(crate) group: u64,
    /// Including this record.
    pub(crate) counts: Counts,
    pub(crate) payload_checksum: u32,
}

impl Head {
    pub(crate) fn encode(&self, salt: u32, offset: u64) -> [u8; HEAD_BYTES] {
        let mut bytes = [0; HEAD_BYTES];
        bytes[..3].copy_from_slice(&MARK);
        bytes[3] = self.kind as u8;
        bytes[4..8].copy_from_slice(&self.len.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.key.to_le_bytes());
        bytes[16..20].copy_from_slice(&((self.group / BLOCK) as u32).to_le_bytes());
        bytes[20..24].copy_from_slice(&self.counts.records.to_le_bytes());
        bytes[24..28].copy_from_slice(&self.counts.notes.to_le_bytes());
        bytes[28..32].copy_from_slice(&self.payload_checksum.to_le_bytes());
        Self::stamp(&mut bytes, salt, offset);
        bytes
    }

    /// Sets the checksum of an encoded head.
    pub(crate) fn stamp(bytes: &mut [u8; HEAD_BYTES], salt: u32, offset: u64) {
        let mut hasher = crc32fast::Hasher::new_with_initial(salt);
        hasher.update(&offset.to_le_bytes());
        hasher.update(&bytes[..32]);
        bytes[32..].copy_from_slice(&hasher.finalize().to_le_bytes());
    }

    /// The head at the start of `bytes`, if one was written at this offset of this file.
    pub(crate) fn decode(bytes: &[u8], salt: u32, offset: u64) -> Option<Self> {
        let bytes = bytes.get(..HEAD_BYTES).filter(|bytes| bytes.starts_with(&MARK))?;
        let kinds = [Kind::Record, Kind::Repeat, Kind::Note, Kind::CarriedNote, Kind::Seal];
        let head = Self {
            kind: kinds.into_iter().find(|kind| *kind as u8 == bytes[3])?,
            len: u32_at(bytes, 4)?,
            key: u64::from_le_bytes(*bytes[8..].first_chunk()?),
            group: u64::from(u32_at(bytes, 16)?) * BLOCK,
            counts: Counts { records: u32_at(bytes, 20)?, notes: u32_at(bytes, 24)? },
            payload_checksum: u32_at(bytes, 28)?,
        };
        (head.encode(salt, offset) == bytes).then_some(head)
    }

    /// Of the head and the payload together.
    pub(crate) fn size(&self) -> u64 {
        HEAD_BYTES as u64 + u64::from(self.len)
    }

    pub(crate) fn vouches_for(&self, payload: &[u8]) -> bool {
        payload.len() == self.len as usize && crc32fast::hash(payload) == self.payload_checksum
    }
}

fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}
