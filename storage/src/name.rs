//! File names. They say where each key is, so a folder's listing is the log's sparse index.

use std::fmt;

/// What a file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    /// A segment that starts with the record at `first`, and has none below it.
    Records { first: u64 },
    /// A segment with notes and no record.
    Notes,
    /// Replacements for exactly these keys.
    Mend { first: u64, last: u64 },
}

impl FileKind {
    pub(crate) fn first(self) -> Option<u64> {
        match self {
            Self::Records { first } | Self::Mend { first, .. } => Some(first),
            Self::Notes => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileName {
    /// Rises with each file that the log makes.
    pub(crate) sequence: u64,
    pub(crate) kind: FileKind,
    /// Part of each record's checksum. Being in the name, it outlives a damaged file header.
    pub(crate) salt: u32,
}

impl FileName {
    pub(crate) fn new(sequence: u64, kind: FileKind, seed: u64) -> Self {
        let mixed = (seed ^ sequence).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self { sequence, kind, salt: (mixed >> 32) as u32 }
    }

    pub(crate) fn has_our_ending(name: &str) -> bool {
        name.ends_with(".log") || name.ends_with(".mend")
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (stem, ending) = text.split_once('.')?;
        let fields: Vec<&str> = stem.split('-').collect();
        let [sequence, keys @ .., salt] = fields.as_slice() else { return None };
        let kind = match (keys, ending) {
            (["notes"], "log") => FileKind::Notes,
            ([first], "log") => FileKind::Records { first: first.parse().ok()? },
            ([first, last], "mend") => {
                let (first, last) = (first.parse().ok()?, last.parse().ok()?);
                (first <= last).then_some(FileKind::Mend { first, last })?
            }
            _ => return None,
        };
        // The bound leaves room for every sequence number that can follow.
        let sequence = sequence.parse().ok().filter(|sequence| *sequence < u64::MAX / 2)?;
        let name = Self { sequence, kind, salt: u32::from_str_radix(salt, 16).ok()? };
        (name.to_string() == text).then_some(name)
    }

    pub(crate) fn is_segment(&self) -> bool {
        !matches!(self.kind, FileKind::Mend { .. })
    }
}

/// A file that is no part of the log yet. A start removes any that it finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scratch {
    /// Made ahead, to become a segment.
    Spare(u8),
    /// A copy of a segment without its padding.
    Packed,
}

impl Scratch {
    pub(crate) const SPARES: [Self; 2] = [Self::Spare(0), Self::Spare(1)];
}

impl fmt::Display for Scratch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Spare(number) => write!(f, "spare-{number}"),
            Self::Packed => f.write_str("packed"),
        }
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sequence, kind, salt } = self;
        match kind {
            FileKind::Records { first } => write!(f, "{sequence:08}-{first}-{salt:08x}.log"),
            FileKind::Notes => write!(f, "{sequence:08}-notes-{salt:08x}.log"),
            FileKind::Mend { first, last } => {
                write!(f, "{sequence:08}-{first}-{last}-{salt:08x}.mend")
            }
        }
    }
}
