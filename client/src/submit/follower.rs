//! Reads blocks for a submitter, on a thread of its own so that verifying them delays no frame.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use arma_wire::BlockNumber;

use super::handover::Handover;
use crate::{Block, Client, Error, ReadOptions};

const QUEUED_BLOCKS: usize = 2;
/// How soon the thread notices that it is no longer wanted.
const TICK: Duration = Duration::from_millis(100);

pub(super) struct Follower {
    blocks: Receiver<Result<Block, Error>>,
    /// The thread runs while this lives.
    _wanted: Arc<()>,
    /// The last block that was taken.
    pub(super) read_to: BlockNumber,
}

impl Follower {
    pub(super) fn start(
        client: &Client,
        read_to: BlockNumber,
        handover: Arc<Handover>,
    ) -> Result<Self, Error> {
        let options = ReadOptions { from: read_to.next(), follow: true, ..ReadOptions::default() };
        let mut reader = client.reader(options)?;
        let (sender, blocks) = mpsc::sync_channel(QUEUED_BLOCKS);
        let wanted = Arc::new(());
        let still_wanted = Arc::downgrade(&wanted);
        let follow = move || {
            while still_wanted.strong_count() > 0 && !reader.is_finished() {
                if let Some(block) = reader.next_within(TICK).transpose()
                    && sender.send(block).is_ok()
                {
                    handover.wake_driver();
                }
            }
        };
        std::thread::Builder::new()
            .name("arma-follow".into())
            .spawn(follow)
            .map_err(Error::system)?;
        Ok(Self { blocks, _wanted: wanted, read_to })
    }

    /// The blocks that have come. Each later one wakes the driver again.
    pub(super) fn take(&mut self) -> impl Iterator<Item = Result<Block, Error>> {
        let read_to = &mut self.read_to;
        self.blocks.try_iter().take(QUEUED_BLOCKS + 1).inspect(|_| *read_to = read_to.next())
    }
}
