//! One shard's transactions that have not left yet, and when they may.
//!
//! Whatever a client has sent, the network must hold until it can order it. So a client sends only
//! about as much as it gets accepted in a fixed time, and the rest waits here, where it makes the
//! caller wait too. Routers serve clients in turn, which makes those amounts fair.
//!
//! A frame costs the network far more than a transaction does. While answers are prompt each
//! transaction leaves at once. When they are late, small drafts wait for the last frame's answer and
//! leave together, so that a busy network gets cheaper work.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use arma_wire::{Transactions, TransactionsBuilder};

use super::draft::{Draft, FRAME_BYTES};
use super::rules::Rules;

/// How long frames should wait at the routers under overload, beyond the round trip.
const TARGET_DELAY: Duration = Duration::from_millis(200);
/// The window at the start, and after a quiet spell of this length.
const FIRST_WINDOW_BYTES: usize = 8 << 10;
const QUIET: Duration = Duration::from_secs(1);
/// Added to every window, so that one which has shrunk can grow to its fair share again.
const STEP_BYTES: usize = 1 << 10;
/// A window is at most this many times what was accepted during one frame's wait.
const MOST_GROWTH: f64 = 8.0;
/// A frame of this size is cheap enough for each transaction to wait for no other.
const WORTH_A_FRAME_BYTES: usize = 64 << 10;
/// An answer is late once it has taken this much more than twice the round trip.
const SLACK: Duration = Duration::from_millis(1);

pub(super) struct Unaccepted {
    size_bytes: usize,
    left_at: Instant,
    /// [`Backlog::accepted_bytes`] at that time.
    accepted_before: u64,
}

pub(super) struct Backlog {
    drafts: VecDeque<Draft>,
    /// So many of the first draft's transactions have left.
    taken: usize,
    pub(super) count: usize,
    size_bytes: usize,
    /// By frame.
    unaccepted: BTreeMap<u64, Unaccepted>,
    unaccepted_bytes: usize,
    /// The last frame, and whether it has only one transaction.
    last_frame: (u64, bool),
    /// A running total, and when it last rose.
    accepted_bytes: u64,
    accepted_at: Instant,
    /// To the parties that accepted the last frame, which are farther off once a near one has failed.
    round_trip: Duration,
    pub(super) window_bytes: usize,
}

impl Backlog {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            drafts: VecDeque::new(),
            taken: 0,
            count: 0,
            size_bytes: 0,
            unaccepted: BTreeMap::new(),
            unaccepted_bytes: 0,
            last_frame: (0, false),
            accepted_bytes: 0,
            accepted_at: now,
            round_trip: Duration::ZERO,
            window_bytes: FIRST_WINDOW_BYTES,
        }
    }

    pub(super) fn push(&mut self, draft: Draft) {
        self.count += draft.tickets.len();
        self.size_bytes += draft.transactions.size_bytes();
        self.drafts.push_back(draft);
    }

    /// The next frame's transactions, if they may leave now.
    pub(super) fn pop(&mut self, rules: Rules, now: Instant) -> Option<Draft> {
        let first_bytes = self.drafts.front()?.transactions.size_bytes();
        self.room_for(self.size_bytes, now)?;
        let is_a_frame = self.drafts.len() == 1 || first_bytes >= WORTH_A_FRAME_BYTES;
        let draft = match self.taken == 0 && is_a_frame && first_bytes <= self.window_bytes {
            true => self.drafts.pop_front()?,
            false => self.cut(self.window_bytes.min(FRAME_BYTES), rules)?,
        };
        self.count -= draft.tickets.len();
        self.size_bytes -= draft.transactions.size_bytes();
        Some(draft)
    }

    /// The most that the next frame may hold, if one may leave while this much is ready.
    pub(super) fn room_for(&mut self, ready_bytes: usize, now: Instant) -> Option<usize> {
        if self.unaccepted.is_empty() && now - self.accepted_at > QUIET {
            self.window_bytes = FIRST_WINDOW_BYTES;
        }
        let ready_bytes = ready_bytes.min(self.window_bytes);
        if self.unaccepted_bytes >= self.window_bytes
            || (ready_bytes < WORTH_A_FRAME_BYTES && self.is_late(now))
        {
            return None;
        }
        Some(self.window_bytes.min(FRAME_BYTES))
    }

    pub(super) fn note_sent(&mut self, frame: u64, transactions: &Transactions, now: Instant) {
        let (size_bytes, accepted_before) = (transactions.size_bytes(), self.accepted_bytes);
        self.unaccepted.insert(frame, Unaccepted { size_bytes, left_at: now, accepted_before });
        self.unaccepted_bytes += size_bytes;
        self.last_frame = (frame, transactions.len() == 1);
    }

    /// Sets the window by the rate at which frames were accepted while this one waited.
    pub(super) fn note_accepted(&mut self, frame: u64, round_trip: Option<Duration>, now: Instant) {
        let Some(sent) = self.forget(frame) else { return };
        (self.accepted_bytes, self.accepted_at) =
            (self.accepted_bytes + sent.size_bytes as u64, now);
        let waited = now - sent.left_at;
        self.round_trip = round_trip.unwrap_or(self.round_trip);
        let target = TARGET_DELAY + self.round_trip.min(2 * TARGET_DELAY);
        let growth = target.div_duration_f64(waited).min(MOST_GROWTH);
        let fitting =
            STEP_BYTES + ((self.accepted_bytes - sent.accepted_before) as f64 * growth) as usize;
        // A prompt answer to little says nothing against sending more.
        self.window_bytes = if waited > target { fitting } else { self.window_bytes.max(fitting) };
    }

    /// For a frame that will not be accepted as it is.
    pub(super) fn forget(&mut self, frame: u64) -> Option<Unaccepted> {
        let sent = self.unaccepted.remove(&frame)?;
        self.unaccepted_bytes -= sent.size_bytes;
        Some(sent)
    }

    /// An old frame alone holds nothing up, once a later one has been accepted. Nor does a lone
    /// transaction, whose answer a router may hold back for its receipt.
    fn is_late(&self, now: Instant) -> bool {
        let prompt = 2 * self.round_trip + SLACK;
        let (last, is_lone) = self.last_frame;
        self.unaccepted.contains_key(&last)
            && !(is_lone && self.unaccepted.len() == 1)
            && self.unaccepted.values().next().is_some_and(|oldest| now - oldest.left_at > prompt)
    }

    /// Copies together the first transactions that fit, and at least one.
    fn cut(&mut self, most_bytes: usize, rules: Rules) -> Option<Draft> {
        let (shard, most_bytes) =
            (self.drafts.front()?.shard, most_bytes.min(rules.most_frame_bytes));
        let mut builder = TransactionsBuilder::with_capacity(self.size_bytes.min(most_bytes));
        let (mut tickets, mut cost_bytes) = (Vec::new(), 0);
        while let Some(draft) = self.drafts.front() {
            let transaction = draft.transactions.get(self.taken);
            let size_bytes = builder.size_bytes() + Transactions::size_of_one(transaction.len());
            let is_full = size_bytes > most_bytes || tickets.len() == rules.most_frame_transactions;
            if is_full && !tickets.is_empty() {
                break;
            }
            builder.push(transaction);
            tickets.push(draft.tickets[self.taken]);
            self.taken += 1;
            if self.taken == draft.tickets.len() {
                (self.taken, cost_bytes) = (0, cost_bytes + draft.cost_bytes);
                self.drafts.pop_front();
            }
        }
        Some(Draft { shard, transactions: builder.finish(), tickets, cost_bytes })
    }
}
