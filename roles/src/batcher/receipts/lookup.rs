//! Finds an ordered batch that memory no longer has, and where it starts in its block.
//!
//! The batch is read from the batcher's log. If it was ordered before the batcher last started, its
//! block is found by bisecting the headers of one of the party's assemblers.

use std::ops::RangeInclusive;
use std::time::Duration;

use arma_wire::log::{Records, Span};
use arma_wire::message::{FetchHeaders, Headers, Position};
use arma_wire::{Batch, BlockNumber, Height, Message, Time};

use crate::batcher::chain::Chain;
use crate::batcher::positions::{self, BatchPrints};
use crate::node::{Outbox, Ticket};

/// The rest after a lookup: at least this, and more for each byte that it has read. So lookups take
/// a few hundredths of the core and the disk at most.
const LEAST_REST: Duration = Duration::from_millis(1);
const REST_PER_BYTE: Duration = Duration::from_nanos(20);
/// How long an assembler may take to answer, and how often one lookup bears with its silence.
const PATIENCE: Duration = Duration::from_millis(400);
const MOST_RETRIES: u32 = 2;

pub(super) struct Found {
    pub(super) height: Height,
    pub(super) start: Position,
    pub(super) prints: BatchPrints,
}

#[derive(Default)]
pub(in crate::batcher) struct Lookup {
    height: Height,
    stage: Stage,
    rests_until: Time,
    /// Picks among the party's assemblers, any of which may be down.
    failures: usize,
    retries: u32,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    /// One of these blocks orders the batch.
    Bisect(RangeInclusive<BlockNumber>),
    AwaitHeaders {
        blocks: RangeInclusive<BlockNumber>,
        request: u64,
        until: Time,
    },
    Read(Position),
    AwaitRead(Position, Ticket),
    Ended(Option<(Position, Batch)>),
}

impl Lookup {
    /// Gives the batch at `height`, or `None` if it cannot be had, or else the time at which to call
    /// again with the same height.
    pub(super) fn poll(
        &mut self,
        now: Time,
        height: Height,
        chain: &mut Chain,
        out: &mut Outbox,
    ) -> Result<Option<Found>, Time> {
        loop {
            self.stage = match std::mem::take(&mut self.stage) {
                Stage::Idle if now < self.rests_until => return Err(self.rests_until),
                Stage::Idle => {
                    (self.height, self.retries) = (height, 0);
                    let blocks = BlockNumber(1)..=chain.positions.ordered_by(height);
                    chain.positions.start_of(height).map_or(Stage::Bisect(blocks), Stage::Read)
                }
                Stage::Bisect(blocks) if blocks.is_empty() => Stage::Ended(None),
                Stage::Bisect(blocks) => self.ask(now, blocks, chain, out),
                Stage::AwaitHeaders { blocks, until, .. } if now >= until => {
                    self.failures += 1;
                    self.retries += 1;
                    if self.retries > MOST_RETRIES {
                        Stage::Ended(None)
                    } else {
                        Stage::Bisect(blocks)
                    }
                }
                stage @ Stage::AwaitHeaders { until, .. } => return self.wait(stage, until),
                Stage::Read(start) => match chain.store.get(height) {
                    Some(batch) => Stage::Ended(Some((start, batch.clone()))),
                    None => {
                        let span = Span { first: height.0, last: height.0, budget_bytes: 0 };
                        Stage::AwaitRead(start, out.read(chain.store.log(), span))
                    }
                },
                stage @ Stage::AwaitRead(..) => return self.wait(stage, Time::NEVER),
                Stage::Ended(found) => {
                    let read_bytes = found.as_ref().map_or(0, |(_, batch)| batch.archive().len());
                    self.rests_until = now + LEAST_REST + REST_PER_BYTE * read_bytes as u32;
                    return Ok(found.map(|(start, batch)| {
                        let prints =
                            BatchPrints::new(chain.fingerprinter.of(batch.transactions()), &batch);
                        Found { height, start, prints }
                    }));
                }
            };
        }
    }

    pub(in crate::batcher) fn awaits_headers(&self, answer: &Headers) -> bool {
        matches!(self.stage, Stage::AwaitHeaders { request, .. } if request == answer.request)
    }

    /// For an answer from the party's own assembler, which has verified the headers.
    pub(in crate::batcher) fn handle_headers(&mut self, answer: &Headers, chain: &Chain) {
        let Stage::AwaitHeaders { blocks, .. } = &self.stage else { return };
        let (low, asked, high) = (*blocks.start(), middle_of(blocks), *blocks.end());
        let mut headers = answer.headers.iter().map(|certified| &certified.header);
        let start = headers.find_map(|it| positions::start_in(it, chain.shard, self.height));
        self.stage = match (start, answer.headers.last().map(|last| &last.header)) {
            (Some(start), _) => Stage::Read(start),
            (None, Some(last)) if last.shard(chain.shard).height < self.height => {
                Stage::Bisect(last.number.max(asked).next()..=high)
            }
            (None, Some(_)) => Stage::Bisect(low..=asked.minus(1)),
            (None, None) => match answer.first_block.filter(|first| *first > asked) {
                Some(first) => Stage::Bisect(first..=high),
                None => Stage::Bisect(low..=asked.minus(1)),
            },
        };
    }

    pub(in crate::batcher) fn awaits_read(&self, ticket: Ticket) -> bool {
        matches!(self.stage, Stage::AwaitRead(_, awaited) if awaited == ticket)
    }

    pub(in crate::batcher) fn handle_read(&mut self, read: Records) {
        let Stage::AwaitRead(start, _) = self.stage else { return };
        let batch = read.records.into_iter().next().and_then(|bytes| Batch::parse(bytes).ok());
        self.stage = Stage::Ended(batch.map(|batch| (start, batch)));
    }

    fn ask(
        &self,
        now: Time,
        blocks: RangeInclusive<BlockNumber>,
        chain: &Chain,
        out: &mut Outbox,
    ) -> Stage {
        let assemblers = Vec::from_iter(chain.newest.assemblers_of(chain.signer.party()));
        let Some(at) = self.failures.checked_rem(assemblers.len()) else {
            return Stage::Ended(None);
        };
        let (request, from) = (out.ticket().0, middle_of(&blocks));
        out.send(assemblers[at], Message::FetchHeaders(FetchHeaders { request, from }));
        Stage::AwaitHeaders { blocks, request, until: now + PATIENCE }
    }

    fn wait(&mut self, stage: Stage, until: Time) -> Result<Option<Found>, Time> {
        self.stage = stage;
        Err(until)
    }
}

fn middle_of(blocks: &RangeInclusive<BlockNumber>) -> BlockNumber {
    blocks.start().plus(blocks.end().since(*blocks.start()) / 2)
}
