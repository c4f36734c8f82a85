//! The newest headers in memory, and the answers to those who fetch any from a log.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use arma_wire::log::{Records, Span};
use arma_wire::message::{FetchHeaders, Headers};
use arma_wire::{BlockNumber, CertifiedHeader, Message, NodeId};

use super::limits::reads_allowed;
use crate::node::{LogId, Outbox, Ticket, cost};

const CACHED_HEADERS: usize = 256;
/// This many of the largest headers fit a frame.
const ANSWER_HEADERS: u64 = 64;
const READ_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub(crate) struct HeaderStore {
    own: NodeId,
    log: LogId,
    /// Finds the header in one of the log's records.
    decode: fn(&[u8]) -> Option<CertifiedHeader>,
    /// Consecutive, and ending with the newest.
    recent: VecDeque<Arc<CertifiedHeader>>,
    reads: BTreeMap<Ticket, (NodeId, BlockNumber, Headers)>,
}

impl HeaderStore {
    pub(crate) fn new(
        own: NodeId,
        log: LogId,
        decode: fn(&[u8]) -> Option<CertifiedHeader>,
    ) -> Self {
        Self { own, log, decode, recent: VecDeque::new(), reads: BTreeMap::new() }
    }

    pub(crate) fn newest(&self) -> BlockNumber {
        self.recent.back().map_or(BlockNumber(0), |certified| certified.header.number)
    }

    pub(crate) fn last(&self) -> Option<&Arc<CertifiedHeader>> {
        self.recent.back()
    }

    /// Makes a header available. Writing it to the log is the caller's job.
    pub(crate) fn publish(&mut self, certified: Arc<CertifiedHeader>) {
        if certified.header.number != self.newest().next() {
            self.recent.clear();
        } else if self.recent.len() == CACHED_HEADERS {
            self.recent.pop_front();
        }
        self.recent.push_back(certified);
    }

    /// `first_block` is where the ledger starts, if the log is one.
    pub(crate) fn serve(
        &mut self,
        to: NodeId,
        FetchHeaders { request, from }: FetchHeaders,
        first_block: Option<BlockNumber>,
        out: &mut Outbox,
    ) {
        let mut answer =
            Headers { request, newest: self.newest(), first_block, headers: Vec::new() };
        let Some(cached_from) = self.recent.front().map(|certified| certified.header.number) else {
            return out.send(to, Message::Headers(answer));
        };
        if from >= cached_from {
            let cached = self.recent.iter().skip(from.since(cached_from) as usize);
            answer.headers = cached.take(ANSWER_HEADERS as usize).map(|c| (**c).clone()).collect();
        } else if from >= first_block.unwrap_or_default()
            && self.reads.values().filter(|(node, ..)| *node == to).count()
                < reads_allowed(self.own, to)
        {
            let last = from.plus(ANSWER_HEADERS).min(cached_from).minus(1);
            let span = Span { first: from.0, last: last.0, budget_bytes: READ_BYTES };
            self.reads.insert(out.read(self.log, span), (to, from, answer));
            return;
        }
        send(to, answer, out);
    }

    pub(crate) fn handle_read(&mut self, ticket: Ticket, run: Records, out: &mut Outbox) {
        let Some((to, from, mut answer)) = self.reads.remove(&ticket) else { return };
        if let Some(damage) = run.damage {
            tracing::warn!("{damage}");
        }
        let header_at = |(bytes, block): (bytes::Bytes, u64)| {
            (self.decode)(&bytes).filter(|certified| certified.header.number.0 == block)
        };
        answer.headers = run.records.into_iter().zip(from.0..).map_while(header_at).collect();
        send(to, answer, out);
    }
}

fn send(to: NodeId, answer: Headers, out: &mut Outbox) {
    out.charge(to.party, cost::MESSAGE * answer.headers.len() as u32);
    out.send(to, Message::Headers(answer));
}
