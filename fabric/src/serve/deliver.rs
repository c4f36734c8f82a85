//! `Deliver`: for each seek its blocks, and then a status. Any but `SUCCESS` ends the stream.
//!
//! The newest blocks come from memory. An older one is put together from its record and its batch,
//! which is read from an assembler.

use std::io;
use std::time::{Duration, Instant};

use arma_wire::NodeId;
use bytes::Bytes;
use tokio::sync::SemaphorePermit;
use tokio::time::timeout;

use super::broadcast::response;
use super::call::Call;
use super::grpc::{Abort, Request, Responses};
use super::seek::{Circumstances, STALLED, Seek};
use crate::chain::{Feed, FeedError, Record};
use crate::shared::Shared;
use crate::status::{Rejection, Status};

/// An assembler serves one key 16 readers, and the chain is one of them.
pub(crate) const REPLAYS: usize = 12;
/// While others wait for a replay, a stream keeps its own for this long.
const REPLAY_TURN: Duration = Duration::from_secs(1);
const BATCH_TIMEOUT: Duration = Duration::from_secs(30);

enum Ending {
    Rejected(Rejection),
    Aborted(Abort),
}

impl From<Rejection> for Ending {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

pub(super) async fn serve(call: &mut Call, responses: &mut Responses) -> Result<(), Abort> {
    while let Some(request) = call.requests.next().await? {
        let status = match answer(call, request, responses).await {
            Ok(()) => Status::Success,
            Err(Ending::Aborted(abort)) => return Err(abort),
            Err(Ending::Rejected(Rejection { status, reason })) => {
                // The response has no room for the reason.
                call.shared
                    .log_refusal(format_args!("a seek from {}", call.caller.address), reason);
                status
            }
        };
        responses.queue(response(status, "").into());
        responses.flush_in_time().await?;
        if status != Status::Success {
            break;
        }
    }
    Ok(())
}

async fn answer(call: &Call, request: Request, responses: &mut Responses) -> Result<(), Ending> {
    let (shared, chain) = (&*call.shared, &call.shared.chain);
    let Request::Whole(envelope) = request else { return Err(Rejection::TOO_LARGE.into()) };
    let given = Circumstances {
        access: &shared.access,
        tls_certificate_hash: call.caller.tls_certificate_hash,
        height: chain.height(),
        is_stalled: chain.is_stalled(),
    };
    let seek = Seek::read(&envelope, &given)?;
    drop(envelope);
    call.caller.seat.earn();
    let _reading = shared.readers.admit(seek.reader)?;

    let mut source = Source { shared, replay: None };
    for number in seek.blocks.clone() {
        seek.check_ready(number, chain.height())?;
        let block = tokio::select! {
            biased;
            () = chain.until_stalled(), if seek.is_strict => return Err(STALLED.into()),
            block = source.block(number, seek.headers_only) => block?,
            abort = responses.abandoned() => return Err(Ending::Aborted(abort)),
        };
        seek.check_reader()?;
        responses.queue(block);
        if source.replay.is_some() && timeout(REPLAY_TURN, responses.flush()).await.is_err() {
            source.replay = None;
        }
        responses.flush().await.map_err(Ending::Aborted)?;
        tokio::task::coop::consume_budget().await;
    }
    Ok(())
}

/// Where one seek's blocks come from.
struct Source<'a> {
    shared: &'a Shared,
    replay: Option<Replay<'a>>,
}

/// A read of old batches.
struct Replay<'a> {
    feed: Feed,
    began_at: Instant,
    _turn: SemaphorePermit<'a>,
}

impl<'a> Source<'a> {
    /// Waits for the block to be sealed.
    async fn block(&mut self, number: u64, headers_only: bool) -> Result<Bytes, Rejection> {
        let Shared { chain, access, replays, .. } = self.shared;
        if number == 0 {
            return Ok(access.channel.genesis_delivery.clone());
        }
        let is_overdue = |replay: &Replay<'_>| {
            replays.available_permits() == 0 && replay.began_at.elapsed() > REPLAY_TURN
        };
        let replay = self.replay.take().filter(|it| number < chain.height() && !is_overdue(it));
        chain.until_sealed(number).await;
        if !headers_only && let Some(block) = chain.recent(number) {
            return Ok(block);
        }
        let record = self.shared.or_halt(chain.record(number)).map_err(|_| STALLED)?;
        if headers_only {
            return Ok(chain.delivery(&record, None));
        }

        if let Some(replay) = replay
            && let Ok(block) = self.read(replay, &record).await
        {
            return Ok(block);
        }
        let mut failure = STALLED;
        for assembler in &self.shared.assemblers {
            match self.read_anew(*assembler, &record).await {
                Ok(block) => return Ok(block),
                Err(FeedError::Pruned(_)) => {
                    failure = Rejection::not_found("the block has left the party's ledger");
                }
                Err(cause) => tracing::debug!("the gateway cannot read block {number}: {cause}"),
            }
        }
        Err(failure)
    }

    async fn read_anew(&mut self, assembler: NodeId, record: &Record) -> Result<Bytes, FeedError> {
        let turn = self.shared.replays.acquire().await.map_err(io::Error::other)?;
        let feed = Feed::open(&self.shared.dialler, assembler, record.source).await?;
        self.read(Replay { feed, began_at: Instant::now(), _turn: turn }, record).await
    }

    /// Keeps the replay if it has served.
    async fn read(&mut self, mut replay: Replay<'a>, record: &Record) -> Result<Bytes, FeedError> {
        let fed = timeout(BATCH_TIMEOUT, replay.feed.skip_to(record.number)).await;
        let batch = fed.map_err(io::Error::from)??.batch;
        if batch.id() != record.batch {
            return Err(io::Error::other("the assembler holds another batch there").into());
        }
        self.replay = Some(replay);
        Ok(self.shared.chain.delivery(record, Some(batch.transactions())))
    }
}
