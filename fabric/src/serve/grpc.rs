//! gRPC's framing on an HTTP/2 stream: a zero byte, a big-endian `u32` length, then the message.
//!
//! Requests are handed over many to a wake-up, and responses written many to a frame.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::{HeaderMap, HeaderValue};
use prost::Message;
use tokio::time::{Sleep, sleep, timeout};

use super::quota::Claim;

const PREFIX_BYTES: usize = 5;
/// The time to finish a message once it has begun, and to take responses other than blocks.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(60);

/// A gRPC status that ends a call, with its message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Abort(u16, &'static str);

impl Abort {
    pub(super) const NO_SUCH_METHOD: Self =
        Self(12, "this is an ordering service: it serves only orderer.AtomicBroadcast");
    pub(super) const TOO_MANY_CALLS: Self = Self(8, "too many calls are open; try again");
    const GONE: Self = Self(1, "the client has gone");
    const TOO_SLOW: Self = Self(4, "a message took over a minute to arrive");
    const UNREAD: Self = Self(4, "the client left its responses unread for a minute");
    const CROWDED: Self = Self(8, "too many large messages are arriving at once; try again");
    const COMPRESSED: Self = Self(12, "compressed messages are not supported");
    const CUT_SHORT: Self = Self(13, "the stream ended within a message");
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Request {
    Whole(Bytes),
    /// Its bytes are passed over.
    TooLarge,
}

/// Cuts chunks into messages. One that lies within a chunk is not copied.
struct Splitter {
    limit_bytes: usize,
    chunk: Bytes,
    /// The start of a message, with its prefix.
    partial: Vec<u8>,
    skipping_bytes: usize,
    /// The room that `partial` takes.
    claim: Claim,
}

impl Splitter {
    fn new(limit_bytes: usize, claim: Claim) -> Self {
        Self { limit_bytes, chunk: Bytes::new(), partial: Vec::new(), skipping_bytes: 0, claim }
    }

    /// `None` once the chunk is used up.
    fn next(&mut self) -> Result<Option<Request>, Abort> {
        if self.skipping_bytes > 0 {
            let skipped = self.skipping_bytes.min(self.chunk.len());
            self.chunk.advance(skipped);
            self.skipping_bytes -= skipped;
        }
        if self.partial.is_empty()
            && let Some(length) = length_in(&self.chunk)?
            && length <= self.limit_bytes.min(self.chunk.len() - PREFIX_BYTES)
        {
            self.chunk.advance(PREFIX_BYTES);
            return Ok(Some(Request::Whole(self.chunk.split_to(length))));
        }
        self.gather(PREFIX_BYTES)?;
        let Some(length) = length_in(&self.partial)? else { return Ok(None) };
        let request = if length > self.limit_bytes {
            self.partial.clear();
            self.skipping_bytes = length;
            Request::TooLarge
        } else if self.gather(PREFIX_BYTES + length)? {
            Request::Whole(Bytes::from(std::mem::take(&mut self.partial)).slice(PREFIX_BYTES..))
        } else {
            return Ok(None);
        };
        self.claim.release();
        Ok(Some(request))
    }

    /// Moves bytes to `partial` until it has `wanted`, and says whether it has.
    fn gather(&mut self, wanted: usize) -> Result<bool, Abort> {
        let count = wanted.saturating_sub(self.partial.len()).min(self.chunk.len());
        if count > 0 {
            self.claim.grow(count).then_some(()).ok_or(Abort::CROWDED)?;
            self.partial.put(self.chunk.split_to(count));
        }
        Ok(self.partial.len() >= wanted)
    }
}

fn length_in(bytes: &[u8]) -> Result<Option<usize>, Abort> {
    match bytes.first_chunk::<PREFIX_BYTES>() {
        Some([0, length @ ..]) => Ok(Some(u32::from_be_bytes(*length) as usize)),
        Some(_) => Err(Abort::COMPRESSED),
        None => Ok(None),
    }
}

pub(super) struct Requests {
    body: RecvStream,
    splitter: Splitter,
    /// Set while a message is partly here.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Requests {
    pub(super) fn new(body: RecvStream, limit_bytes: usize, claim: Claim) -> Self {
        Self { body, splitter: Splitter::new(limit_bytes, claim), deadline: None }
    }

    /// Hands `take` the requests that have come, until it wants no more. Ready once it has had
    /// any, and with `false` once the client has sent its last.
    pub(super) fn poll_each(
        &mut self,
        context: &mut Context<'_>,
        mut take: impl FnMut(Request) -> bool,
    ) -> Poll<Result<bool, Abort>> {
        let (mut has_taken, mut read_bytes) = (false, 0);
        let outcome = loop {
            if let Some(request) = self.splitter.next()? {
                (has_taken, self.deadline) = (true, None);
                if take(request) {
                    continue;
                }
                break Poll::Ready(Ok(true));
            }
            let is_mid_message = !self.splitter.partial.is_empty();
            match self.body.poll_data(context) {
                Poll::Ready(Some(Ok(chunk))) => {
                    read_bytes += chunk.len();
                    self.splitter.chunk = chunk;
                }
                Poll::Ready(Some(Err(_))) => break Poll::Ready(Err(Abort::GONE)),
                Poll::Ready(None) if is_mid_message => break Poll::Ready(Err(Abort::CUT_SHORT)),
                Poll::Ready(None) => break Poll::Ready(Ok(false)),
                Poll::Pending if has_taken => break Poll::Ready(Ok(true)),
                Poll::Pending if is_mid_message => {
                    let deadline =
                        self.deadline.get_or_insert_with(|| Box::pin(sleep(MESSAGE_TIMEOUT)));
                    break deadline.as_mut().poll(context).map(|()| Err(Abort::TOO_SLOW));
                }
                Poll::Pending => break Poll::Pending,
            }
        };
        // It fails only on a stream that has ended, which the next read reports.
        let _ = self.body.flow_control().release_capacity(read_bytes);
        outcome
    }

    /// `None` once the client has sent its last.
    pub(super) async fn next(&mut self) -> Result<Option<Request>, Abort> {
        let mut first = None;
        let mut take = |request| {
            first = Some(request);
            false
        };
        poll_fn(|context| self.poll_each(context, &mut take)).await?;
        Ok(first)
    }
}

pub(super) fn framed(message: &impl Message) -> Vec<u8> {
    [&[0][..], &(message.encoded_len() as u32).to_be_bytes(), &message.encode_to_vec()].concat()
}

pub(super) struct Responses {
    stream: SendStream<Bytes>,
    unsent: Bytes,
}

impl Responses {
    pub(super) fn begin(mut respond: SendResponse<Bytes>) -> Option<Self> {
        let mut head = http::Response::new(());
        head.headers_mut().insert("content-type", HeaderValue::from_static("application/grpc"));
        Some(Self { stream: respond.send_response(head, false).ok()?, unsent: Bytes::new() })
    }

    pub(super) fn is_flushed(&self) -> bool {
        self.unsent.is_empty()
    }

    /// Gives [`Self::flush`] whole messages to send, once it has sent the last.
    pub(super) fn queue(&mut self, messages: Bytes) {
        debug_assert!(self.is_flushed());
        self.unsent = messages;
    }

    /// Sends as fast as the client reads. Dropping the future loses nothing.
    pub(super) async fn flush(&mut self) -> Result<(), Abort> {
        poll_fn(|context| {
            while !self.is_flushed() {
                self.stream.reserve_capacity(self.unsent.len());
                let sent = match self.stream.capacity().min(self.unsent.len()) {
                    0 => ready!(self.stream.poll_capacity(context)).is_some_and(|it| it.is_ok()),
                    room => self.stream.send_data(self.unsent.split_to(room), false).is_ok(),
                };
                if !sent {
                    return Poll::Ready(Err(Abort::GONE));
                }
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    /// A reader may take its time over blocks, as readers are counted. Other responses are due.
    pub(super) async fn flush_in_time(&mut self) -> Result<(), Abort> {
        let flushed = timeout(MESSAGE_TIMEOUT, self.flush()).await;
        self.unsent = Bytes::new();
        flushed.unwrap_or(Err(Abort::UNREAD))
    }

    /// Ends when the client cancels the call or hangs up.
    pub(super) async fn abandoned(&mut self) -> Abort {
        drop(poll_fn(|context| self.stream.poll_reset(context)).await);
        Abort::GONE
    }

    pub(super) async fn end(mut self, outcome: Result<(), Abort>) {
        let Abort(code, message) =
            self.flush_in_time().await.and(outcome).err().unwrap_or(Abort(0, ""));
        let mut trailers = HeaderMap::new();
        trailers.insert("grpc-status", code.into());
        if code != 0 {
            trailers.insert("grpc-message", HeaderValue::from_static(message));
        }
        // If the client has gone, nobody is left to tell.
        let _ = self.stream.send_trailers(trailers);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::sync::Semaphore;

    use super::*;
    use crate::serve::quota::Quota;

    fn split(stream: &[u8], chunk_bytes: usize, budget: usize) -> Result<Vec<Request>, Abort> {
        let pool = Arc::new(Semaphore::new(budget));
        let mut splitter = Splitter::new(8, Quota::new(0, budget, pool.clone()).claim());
        let mut requests = Vec::new();
        for chunk in stream.chunks(chunk_bytes) {
            splitter.chunk = Bytes::copy_from_slice(chunk);
            while let Some(request) = splitter.next()? {
                requests.push(request);
            }
        }
        assert_eq!(pool.available_permits(), budget);
        Ok(requests)
    }

    #[test]
    fn messages_are_the_same_however_the_stream_is_cut() {
        let stream = b"\0\0\0\0\x02ab\0\0\0\0\0\0\0\0\0\x09too large\0\0\0\0\x08just fit";
        let whole = |bytes: &'static [u8]| Request::Whole(bytes.into());
        let expected = [whole(b"ab"), whole(b""), Request::TooLarge, whole(b"just fit")];
        for chunk_bytes in 1..=stream.len() {
            assert_eq!(split(stream, chunk_bytes, 13).unwrap(), expected, "{chunk_bytes}");
        }
    }

    #[test]
    fn compression_and_a_spent_budget_end_the_call() {
        assert_eq!(split(b"\x01\0\0\0\x02ab", 7, 13), Err(Abort::COMPRESSED));
        assert_eq!(split(b"\0\0\0\0\x08just fit", 3, 12), Err(Abort::CROWDED));
    }
}
