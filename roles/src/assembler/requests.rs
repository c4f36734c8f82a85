//! Clients' requests that wait for a block which the assembler is about to have.
//!
//! A batcher gives receipts as soon as it has applied a header, while the assembler is still writing
//! that header. A client that reads right after its receipt should find its transaction all the same.

use std::collections::VecDeque;
use std::time::Duration;

use arma_wire::{BlockNumber, Message, Time};

use crate::node::ClientId;

/// An assembler that lacks more blocks than this is catching up, and answers at once.
const MOST_BEHIND: u64 = 8;
/// Below the time for which a reader waits for a status.
const LONGEST_WAIT: Duration = Duration::from_millis(150);
/// Beyond this the oldest waits no longer.
const MOST_REQUESTS: usize = 4096;

struct Request {
    client: ClientId,
    message: Message,
    awaited: BlockNumber,
    until: Time,
}

/// In the order in which they came.
#[derive(Default)]
pub(super) struct Requests(VecDeque<Request>);

impl Requests {
    /// `decided` is the newest block that the assembler has heard of.
    pub(super) fn push(
        &mut self,
        now: Time,
        client: ClientId,
        message: Message,
        decided: BlockNumber,
    ) {
        self.0.push_back(Request { client, message, awaited: decided, until: now + LONGEST_WAIT });
    }

    /// The next that need wait no longer, now that the ledger has `newest`.
    pub(super) fn pop(&mut self, now: Time, newest: BlockNumber) -> Option<(ClientId, Message)> {
        let is_crowded = self.0.len() > MOST_REQUESTS;
        let is_due = |it: &mut Request| {
            is_crowded || now >= it.until || !(1..=MOST_BEHIND).contains(&it.awaited.since(newest))
        };
        self.0.pop_front_if(is_due).map(|request| (request.client, request.message))
    }

    pub(super) fn forget(&mut self, client: ClientId) {
        self.0.retain(|request| request.client != client);
    }

    pub(super) fn due_at(&self) -> Time {
        self.0.front().map_or(Time::NEVER, |request| request.until)
    }
}
