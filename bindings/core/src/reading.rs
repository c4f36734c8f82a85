//! Reading, with options as plain data.

use std::task::{Poll, Waker};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use arma_client::{Block, BlockNumber, BlockStream, Client, Error, PartyId, ReadOptions};

use crate::{Failure, Handle, Result, poll_once};

/// In 1973. A time below it was given in seconds, milliseconds or microseconds.
const EARLIEST_NS: i64 = 100_000_000_000_000_000;

/// Where a read starts, and what it takes.
#[derive(Default)]
pub struct ReadPlan {
    options: ReadOptions,
    since: Option<SystemTime>,
}

pub struct Blocks {
    stream: BlockStream,
    /// It may be in the future.
    since: Option<SystemTime>,
}

impl ReadPlan {
    /// With no place given, the read starts at the first block.
    pub fn at(start: Option<u64>, after: Option<&str>, since_ns: Option<i64>) -> Result<Self> {
        let options = ReadOptions::default();
        let (options, since) = match (start, after, since_ns) {
            (None, None, None) => (options, None),
            (Some(start), None, None) => (options.starting_at(BlockNumber(start)), None),
            (None, Some(bookmark), None) => (options.after(bookmark.parse()?), None),
            (None, None, Some(ns)) if ns < EARLIEST_NS => {
                let text =
                    format!("{ns} is no time of a ledger; give nanoseconds since the Unix epoch");
                return Err(Failure::bad_argument(text));
            }
            (None, None, Some(ns)) => {
                (options, Some(UNIX_EPOCH + Duration::from_nanos(ns.unsigned_abs())))
            }
            _ => {
                let text = "a read starts at a block, after a bookmark or at a time; give only one";
                return Err(Failure::bad_argument(text));
            }
        };
        Ok(Self { options, since })
    }

    /// No `shards` means all of them.
    pub fn with(self, follow: bool, or_oldest: bool, prefer: Option<u16>, shards: &[u16]) -> Self {
        let mut options = self.options.follow(follow);
        if or_oldest {
            options = options.or_oldest();
        }
        if let Some(party) = prefer {
            options = options.prefer(PartyId(party));
        }
        if !shards.is_empty() {
            options = options.shards(shards.iter().copied());
        }
        Self { options, ..self }
    }

    pub(crate) fn start(self, client: &Client) -> std::result::Result<Blocks, Error> {
        let options = match self.since {
            Some(time) => self.options.starting_at(client.first_block_since(time, self.options)?),
            None => self.options,
        };
        Ok(Blocks { stream: client.reader(options)?.into_stream()?, since: self.since })
    }
}

impl Handle<Blocks> {
    /// `None` at the end. Dropping the future loses no block. One caller at a time may wait.
    pub async fn next(&self) -> Result<Option<Block>> {
        let poll = |blocks: &mut Blocks, waker: &Waker| loop {
            match std::task::ready!(poll_once(blocks.stream.next(), waker)).transpose()? {
                Some(block) if block.time() < blocks.since => {}
                next => return Poll::Ready(Ok(next)),
            }
        };
        self.until(poll).await
    }

    pub fn cursor(&self) -> Result<u64> {
        self.with(|blocks| blocks.stream.cursor().0)
    }
}

/// Since the Unix epoch.
pub fn nanoseconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |it| it.as_nanos().try_into().unwrap_or(i64::MAX))
}
