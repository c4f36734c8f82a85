//! Reads verified blocks: from one stream (`single`), or from several that each bring some shards (`split`).
//! An `archived` read comes to those after its archive.

#[cfg(feature = "archive")]
mod archived;
mod block;
mod bookmark;
mod chain;
mod health;
mod options;
mod rewind;
mod seeking;
mod single;
mod sources;
mod split;
mod stream;

use std::time::Duration;

use arma_wire::BlockNumber;

pub use self::block::{Block, Position, Transaction};
pub use self::bookmark::Bookmark;
pub use self::options::ReadOptions;
use self::single::Single;
use self::split::Split;
pub use self::stream::BlockStream;
use crate::{Client, Error};

/// The ledger's blocks in order, each with its certificate, chain link and batches verified.
///
/// It reads from one assembler at a time, and leaves one that fails, lies or stalls.
pub struct Reader(Streams);

enum Streams {
    Single(Box<Single>),
    Split(Split),
    #[cfg(feature = "archive")]
    Archived(Box<archived::Archived>),
}

impl Client {
    /// Starts a read.
    pub fn reader(&self, options: ReadOptions) -> Result<Reader, Error> {
        if let Some(shard) = options.stranger_to(&self.network) {
            return Err(Error::NoSuchShard(shard));
        }
        #[cfg(feature = "archive")]
        if let Some(store) = self.archive.clone() {
            return Ok(Reader(Streams::Archived(
                archived::Archived::new(self, store, options)?.into(),
            )));
        }
        self.live_reader(options)
    }

    fn live_reader(&self, options: ReadOptions) -> Result<Reader, Error> {
        self.check_access(false, options.party.as_slice())?;
        let network = self.newest();
        let shards = Vec::from_iter(network.shards().filter(|shard| options.wants(*shard)));
        Ok(Reader(match options.threads.min(shards.len()) {
            0 | 1 => Streams::Single(Box::new(Single::new(self, options, 0)?)),
            parts => Streams::Split(Split::new(self, options, &shards, parts)?),
        }))
    }
}

impl Reader {
    /// The next block that this reader will give.
    pub fn cursor(&self) -> BlockNumber {
        match &self.0 {
            Streams::Single(single) => single.cursor(),
            Streams::Split(split) => split.cursor,
            #[cfg(feature = "archive")]
            Streams::Archived(archived) => archived.cursor(),
        }
    }

    /// Whether the read has reached the newest block, or has failed.
    pub fn is_finished(&self) -> bool {
        match &self.0 {
            Streams::Single(single) => single.is_finished(),
            Streams::Split(split) => split.is_finished(),
            #[cfg(feature = "archive")]
            Streams::Archived(archived) => archived.is_finished(),
        }
    }

    /// The next block, or `None` if none came in time or the read [is finished](Self::is_finished).
    pub fn next_within(&mut self, timeout: Duration) -> Result<Option<Block>, Error> {
        match &mut self.0 {
            Streams::Single(single) => single.next_within(timeout),
            Streams::Split(split) => split.next_within(timeout),
            #[cfg(feature = "archive")]
            Streams::Archived(archived) => archived.next_within(timeout),
        }
    }
}

/// Blocks until there is a block. Ends after an error.
impl Iterator for Reader {
    type Item = Result<Block, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_within(Duration::MAX).transpose()
    }
}
