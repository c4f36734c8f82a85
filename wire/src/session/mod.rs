//! Sessions: their names, their marks, and which run may come next.
//!
//! A session belongs to one client key and one shard. Its holder sends [`Run`]s, and the shard keeps
//! a [`Mark`] of how far they got. Each opening starts a new *epoch*, which ends the one before.
//! A closed session leaves only its key's *floor*, above which every later session's epochs lie. So
//! no run fits twice.

mod run;

use std::fmt;
use std::str::FromStr;

use rkyv::{Archive, Deserialize, Serialize};

pub(crate) use self::run::{RUN_TAG, payloads_in};
pub use self::run::{Run, RunHead, RunKind};
use crate::archive::Archivable;
use crate::rules::{ClientTag, tag_of};
use crate::{Height, Network, PublicKey, ShardId};

/// Stands where a plain transaction names its client's key.
pub(crate) const CARRIED_TAG: ClientTag = *b"\0armamrk";

/// Padded with zeros. The default is empty, which no session's name is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub struct SessionName([u8; SessionName::MAX_BYTES]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a session's name is 1 to 64 bytes of UTF-8, with no control character")]
pub struct BadSessionName;

impl SessionName {
    pub const MAX_BYTES: usize = 64;

    /// Empty for bytes that are no name.
    pub fn as_str(&self) -> &str {
        let len = self.0.iter().position(|byte| *byte == 0).unwrap_or(Self::MAX_BYTES);
        str::from_utf8(&self.0[..len]).unwrap_or_default()
    }
}

impl Default for SessionName {
    fn default() -> Self {
        Self([0; Self::MAX_BYTES])
    }
}

impl FromStr for SessionName {
    type Err = BadSessionName;

    fn from_str(text: &str) -> Result<Self, BadSessionName> {
        if !(1..=Self::MAX_BYTES).contains(&text.len()) || text.contains(char::is_control) {
            return Err(BadSessionName);
        }
        let mut name = Self::default();
        name.0[..text.len()].copy_from_slice(text.as_bytes());
        Ok(name)
    }
}

impl fmt::Debug for SessionName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub struct SessionId {
    /// The first bytes of the client's key.
    pub client: [u8; 8],
    pub name: SessionName,
}

impl SessionId {
    /// The open sessions of one key in one shard.
    pub const MAX_PER_KEY: usize = 1024;
    /// The sessions and floors of all keys in one shard.
    pub const MAX_PER_SHARD: usize = 1 << 15;
    /// What is left of [`Self::MAX_PER_KEY`] once a shard is half full, so that a few keys cannot fill it.
    pub const MAX_PER_KEY_IF_CROWDED: usize = 4;

    pub fn new(client: &PublicKey, name: SessionName) -> Self {
        Self { client: tag_of(client), name }
    }

    /// Under which the key's floor is kept. It sorts before all of the key's sessions.
    #[must_use]
    pub fn floor(self) -> Self {
        Self { name: SessionName::default(), ..self }
    }

    pub fn shard(&self, network: &Network) -> ShardId {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.client);
        hasher.update(self.name.as_str().as_bytes());
        ShardId((hasher.finalize() % u32::from(network.config().shards)) as u16)
    }
}

/// How far a session has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Mark {
    pub epoch: u64,
    /// Drawn by whoever opened the epoch.
    pub nonce: u64,
    /// The number of its last payload, or 0.
    pub last: u64,
}

/// All that decides whether a run may come next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Standing {
    /// `None` unless the session is open.
    pub mark: Option<Mark>,
    /// The highest epoch in which one of the key's sessions in this shard was closed.
    pub floor: u64,
    /// The session is not open, and the key may open no more in this shard.
    pub is_full: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    Next,
    /// Something must be ordered before it.
    Early,
    /// It is ordered, has lost its place to another run, or finds no room.
    Past,
}

impl Standing {
    pub fn fit(&self, run: &RunHead) -> Fit {
        use std::cmp::Ordering::{Equal, Greater, Less};
        let after = |reached: u64, wanted: u64| match reached.saturating_add(1).cmp(&wanted) {
            Less => Fit::Early,
            Equal => Fit::Next,
            Greater => Fit::Past,
        };
        let past_if = |is_past| if is_past { Fit::Past } else { Fit::Early };
        match (run.kind, self.mark) {
            (RunKind::Create, None) => match after(self.floor, run.epoch) {
                Fit::Next if self.is_full => Fit::Past,
                fit => fit,
            },
            (RunKind::Create, Some(mark)) => past_if(mark.epoch >= run.epoch),
            (RunKind::Reopen, Some(mark)) => after(mark.epoch, run.epoch),
            (RunKind::Reopen, None) => past_if(self.floor.saturating_add(1) >= run.epoch),
            (_, Some(mark)) if run.is_of(mark) => after(mark.last, run.first),
            (_, Some(mark)) => past_if(mark.epoch >= run.epoch),
            (_, None) => past_if(self.floor >= run.epoch),
        }
    }
}

/// Marks that are about to leave the window, which a batch's last entry states again.
pub struct Carried;

impl Carried {
    /// What the entry takes at most. It does not count toward `limits.batch_size`.
    pub const MAX_BYTES: usize = 64 + SessionId::MAX_PER_SHARD * size_of::<(SessionId, Mark)>();

    /// The height makes it differ from every other entry of the chain.
    pub fn entry(height: Height, marks: Vec<(SessionId, Mark)>) -> Vec<u8> {
        [&CARRIED_TAG[..], &(height, marks).to_archive()].concat()
    }

    pub fn is(entry: &[u8]) -> bool {
        entry.starts_with(&CARRIED_TAG)
    }

    pub fn marks_in(entry: &[u8]) -> Vec<(SessionId, Mark)> {
        let archive = entry.strip_prefix(&CARRIED_TAG);
        let read = archive.and_then(|archive| <(Height, Vec<_>)>::from_archive(archive).ok());
        read.map(|(_, marks)| marks).unwrap_or_default()
    }
}
