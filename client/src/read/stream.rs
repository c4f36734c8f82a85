//! A reader on a thread of its own, for callers that must not block.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use arma_wire::BlockNumber;

use super::{Block, Reader};
use crate::Error;
use crate::waiting::lock;

const QUEUED_BLOCKS: usize = 2;
/// How soon an idle thread notices that the stream is dropped.
const TICK: Duration = Duration::from_millis(100);

/// A [`Reader`] for async code, on any runtime. It reads at most three blocks ahead, and ends
/// after an error.
#[derive(Debug)]
pub struct BlockStream {
    /// The lock is never taken. It makes the stream `Sync`.
    blocks: Mutex<Receiver<Result<Block, Error>>>,
    /// The thread runs while this lives.
    waker: Arc<Mutex<Option<Waker>>>,
    cursor: BlockNumber,
}

impl Reader {
    /// Moves the reader to a thread of its own.
    pub fn into_stream(mut self) -> Result<BlockStream, Error> {
        let (sender, blocks) = mpsc::sync_channel(QUEUED_BLOCKS);
        let stream =
            BlockStream { blocks: blocks.into(), waker: Arc::default(), cursor: self.cursor() };
        let waker = Arc::downgrade(&stream.waker);
        let read = move || {
            let wake = || {
                let waiting = waker.upgrade().and_then(|waker| lock(&waker).take());
                waiting.into_iter().for_each(Waker::wake);
            };
            let read = Error::catching(|| {
                while waker.strong_count() > 0 && !self.is_finished() {
                    if let Some(block) = self.next_within(TICK).transpose()
                        && sender.send(block).is_ok()
                    {
                        wake();
                    }
                }
            });
            drop(read.map_err(|error| sender.send(Err(error))));
            drop(sender);
            wake();
        };
        std::thread::Builder::new().name("arma-read".into()).spawn(read).map_err(Error::system)?;
        Ok(stream)
    }
}

impl BlockStream {
    /// The next block that this stream will give.
    pub fn cursor(&self) -> BlockNumber {
        self.cursor
    }

    /// The next block, or `None` at the end. Dropping the future loses no block.
    pub async fn next(&mut self) -> Option<Result<Block, Error>> {
        poll_fn(|context| self.poll_block(context.waker())).await
    }

    pub(crate) fn poll_block(&mut self, waker: &Waker) -> Poll<Option<Result<Block, Error>>> {
        // The waker is in place first, so that a block that comes just after the look finds it.
        *lock(&self.waker) = Some(waker.clone());
        match self.blocks.get_mut().map(|blocks| blocks.try_recv()) {
            Ok(Ok(block)) => {
                self.cursor = block.as_ref().map_or(self.cursor, |block| block.number().next());
                Poll::Ready(Some(block))
            }
            Ok(Err(TryRecvError::Empty)) => Poll::Pending,
            Ok(Err(TryRecvError::Disconnected)) | Err(_) => Poll::Ready(None),
        }
    }
}

impl futures_core::Stream for BlockStream {
    type Item = Result<Block, Error>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().poll_block(context.waker())
    }
}
