//! One read as several, each of some shards and on a thread of its own, whose blocks are joined again.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arma_wire::{BlockNumber, ShardId};

use super::single::Single;
use super::{Block, ReadOptions};
use crate::{Client, Error};

/// How far one part may be ahead of the slowest.
const QUEUED_BLOCKS: usize = 4;
/// How soon an idle thread notices that the read is dropped.
const TICK: Duration = Duration::from_millis(100);

pub(super) struct Split {
    /// Empty once the read is over.
    parts: Vec<Part>,
    pub(super) cursor: BlockNumber,
}

struct Part {
    /// The lock is never taken. It makes the reader `Sync`.
    blocks: Mutex<Receiver<Result<Block, Error>>>,
    next: Option<Block>,
    /// The thread runs while this lives.
    _wanted: Arc<()>,
}

impl Split {
    pub(super) fn new(
        client: &Client,
        options: ReadOptions,
        shards: &[ShardId],
        count: usize,
    ) -> Result<Self, Error> {
        let start = |part: usize| {
            let own = shards.iter().skip(part).step_by(count).map(|shard| shard.0);
            let mut single = Single::new(client, options.shards(own), part)?;
            let ((sender, blocks), _wanted) = (sync_channel(QUEUED_BLOCKS), Arc::new(()));
            let is_wanted = Arc::downgrade(&_wanted);
            let read = move || {
                while is_wanted.strong_count() > 0 && !single.is_finished() {
                    single.next_within(TICK).transpose().map(|block| sender.send(block));
                }
            };
            std::thread::Builder::new()
                .name("arma-read".into())
                .spawn(read)
                .map_err(Error::system)?;
            Ok(Part { blocks: blocks.into(), next: None, _wanted })
        };
        let parts = (0..count).map(start).collect::<Result<_, Error>>()?;
        Ok(Self { parts, cursor: options.from.max(BlockNumber(1)) })
    }

    pub(super) fn is_finished(&self) -> bool {
        self.parts.is_empty()
    }

    /// It ends with the part that ends first, as each reaches what the network had at the start.
    pub(super) fn next_within(&mut self, timeout: Duration) -> Result<Option<Block>, Error> {
        let began = Instant::now();
        // Parts that start at the oldest block may find different ones.
        while let Some(part) = self
            .parts
            .iter_mut()
            .find(|it| it.next.as_ref().is_none_or(|next| next.number() < self.cursor))
        {
            let blocks = part.blocks.get_mut().unwrap_or_else(PoisonError::into_inner);
            match blocks.recv_timeout(timeout.saturating_sub(began.elapsed())) {
                Ok(Ok(block)) => self.cursor = self.cursor.max(part.next.insert(block).number()),
                Err(RecvTimeoutError::Timeout) => return Ok(None),
                Err(RecvTimeoutError::Disconnected) => self.parts.clear(),
                Ok(Err(error)) => {
                    self.parts.clear();
                    return Err(error);
                }
            }
        }
        let joined = join(self.parts.iter_mut().filter_map(|part| part.next.take()).collect());
        let joined = joined.inspect_err(|_| self.parts.clear())?;
        self.cursor = joined.as_ref().map_or(self.cursor, |block| block.number().next());
        Ok(joined)
    }
}

fn join(parts: Vec<Block>) -> Result<Option<Block>, Error> {
    let Some(first) = parts.first() else { return Ok(None) };
    if parts.iter().any(|part| part.header() != first.header()) {
        return Err(Error::Diverged(first.number()));
    }
    let (network, certified) = (first.network.clone(), first.certified.clone());
    let mut parts = Vec::from_iter(parts.into_iter().map(|part| VecDeque::from(part.batches)));
    let mut take = |shard| {
        parts.iter_mut().find_map(|part| part.pop_front_if(|batch| batch.place().shard == shard))
    };
    let batches =
        certified.header.batches.iter().filter_map(|ordered| take(ordered.shard)).collect();
    Ok(Some(Block { network, certified, batches }))
}
