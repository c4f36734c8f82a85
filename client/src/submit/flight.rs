//! One frame on its way: what each party has said of it, and what follows for each transaction.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use arma_wire::frame::Frame;
use arma_wire::message::{Answer, Outcome, Submit};
use arma_wire::{BlockNumber, Message, Refusal, Transactions};

use super::report::{Event, Position, Report};

/// What keeping track of a frame, and of each transaction in it, takes at most.
const FRAME_OVERHEAD_BYTES: usize = 1024;
const TRANSACTION_OVERHEAD_BYTES: usize = 48;
/// How long a frame waits before it is sent again. The wait doubles up to the second figure.
const FIRST_RESEND: Duration = Duration::from_secs(2);
const LAST_RESEND: Duration = Duration::from_secs(8);

/// A set of lanes, by index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct LaneSet(u64);

impl LaneSet {
    pub(super) fn insert(&mut self, lane: usize) {
        self.0 |= 1 << lane;
    }

    /// Says whether the lane was there.
    pub(super) fn remove(&mut self, lane: usize) -> bool {
        let was_there = self.contains(lane);
        self.0 &= !(1 << lane);
        was_there
    }

    pub(super) fn contains(self, lane: usize) -> bool {
        self.0 >> lane & 1 == 1
    }

    pub(super) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }
}

/// How many parties it takes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rules {
    /// For a transaction to be accepted: N-F, or all that were named.
    pub(super) accepting: usize,
    /// For a claim to be believed: F+1, or all that were named if they are fewer.
    pub(super) credible: usize,
    pub(super) until_ordered: bool,
}

/// Transactions of one shard that fit a frame.
pub(super) struct Draft {
    pub(super) shard: usize,
    pub(super) transactions: Transactions,
    tickets: Vec<u64>,
    /// The memory that it holds.
    pub(super) cost_bytes: usize,
}

impl Draft {
    pub(super) fn new(
        shard: usize,
        transactions: Transactions,
        tickets: Vec<u64>,
        room_bytes: usize,
    ) -> Self {
        let overhead_bytes = FRAME_OVERHEAD_BYTES + TRANSACTION_OVERHEAD_BYTES * tickets.len();
        let cost_bytes = transactions.size_bytes().max(room_bytes) + overhead_bytes;
        Self { shard, transactions, tickets, cost_bytes }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    Sent,
    /// Accepted, and still to be ordered.
    Accepted,
    /// Through, by the parties' answers.
    Answered,
    /// Through, by a block.
    Read,
}

pub(super) struct Flight {
    pub(super) draft: Draft,
    /// `since` and the bytes that carry it, fixed when the frame first leaves.
    stamp: Option<(BlockNumber, Frame)>,
    fates: Vec<Fate>,
    unaccepted: usize,
    open: usize,
    /// Lanes on which the frame is queued or unanswered.
    pub(super) owed_by: LaneSet,
    /// Lanes whose party may have had the frame before, and would call all of it repeats.
    pub(super) had_by: LaneSet,
    pub(super) too_old_by: LaneSet,
    pub(super) accepted_by: LaneSet,
    /// For each transaction; empty until a party makes such a claim.
    ordered_by: Vec<LaneSet>,
    refused_by: BTreeMap<usize, Vec<(Refusal, LaneSet)>>,
    repeats: Vec<u32>,
    /// The frame is too old, and is renewed once the ledger has been read up to here.
    pub(super) renew_at: Option<BlockNumber>,
    resend_at: Option<Instant>,
    resend_gap: Duration,
}

impl Flight {
    pub(super) fn new(draft: Draft) -> Self {
        let count = draft.tickets.len();
        Self {
            draft,
            stamp: None,
            fates: vec![Fate::Sent; count],
            unaccepted: count,
            open: count,
            owed_by: LaneSet::default(),
            had_by: LaneSet::default(),
            too_old_by: LaneSet::default(),
            accepted_by: LaneSet::default(),
            ordered_by: Vec::new(),
            refused_by: BTreeMap::new(),
            repeats: Vec::new(),
            renew_at: None,
            resend_at: None,
            resend_gap: FIRST_RESEND,
        }
    }

    /// A frame of the transactions that are not through, yet to get its `since`.
    pub(super) fn remainder(&self) -> Self {
        let open = || {
            (0..self.fates.len())
                .filter(|at| matches!(self.fates[*at], Fate::Sent | Fate::Accepted))
        };
        let draft = Draft {
            transactions: open().map(|at| self.draft.transactions.get(at)).collect(),
            tickets: open().map(|at| self.draft.tickets[at]).collect(),
            ..self.draft
        };
        let fates = open().map(|at| self.fates[at]).collect();
        // A party that called the frame too old took none of it.
        let had_by = LaneSet(if self.repeats.is_empty() {
            self.had_by.0 | self.owed_by.0
        } else {
            u64::MAX
        });
        Self { fates, unaccepted: self.unaccepted, had_by, ..Self::new(draft) }
    }

    pub(super) fn since(&self) -> Option<BlockNumber> {
        self.stamp.as_ref().map(|(since, _)| *since)
    }

    /// The bytes to send, the same for every party. `since` counts the first time only.
    pub(super) fn frame(&mut self, frame: u64, since: BlockNumber, now: Instant) -> Frame {
        self.resend_at = Some(now + self.resend_gap);
        let submit = || Message::Submit(Submit { frame, since }, self.draft.transactions.clone());
        self.stamp.get_or_insert_with(|| (since, submit().to_frame())).1.clone()
    }

    /// Whether the frame has waited long enough to go again. If so, the next wait begins.
    pub(super) fn take_resend(&mut self, now: Instant) -> bool {
        let is_due = self.resend_at.is_some_and(|at| at <= now);
        if is_due {
            self.resend_gap = LAST_RESEND.min(2 * self.resend_gap);
            self.resend_at = Some(now + self.resend_gap);
        }
        is_due
    }

    pub(super) fn unaccepted(&self) -> usize {
        self.unaccepted
    }

    /// How many transactions are not through.
    pub(super) fn open(&self) -> usize {
        self.open
    }

    /// The transactions that no block has shown, with their indexes.
    pub(super) fn unread(&self) -> impl Iterator<Item = (u32, &[u8])> {
        let all = (0..).zip(self.draft.transactions.iter());
        all.filter(|(at, _)| self.fates[*at as usize] != Fate::Read)
    }

    /// The median of what the parties counted, which F of them cannot set.
    pub(super) fn repeats(&mut self) -> u32 {
        self.repeats.sort_unstable();
        self.repeats.get(self.repeats.len() / 2).copied().unwrap_or(0)
    }

    /// Whether an answer stays within the frame, which also bounds the work that it makes.
    pub(super) fn fits(&self, answer: &Answer) -> bool {
        let count = self.fates.len();
        answer.refused.len() <= count
            && answer.repeats as usize <= count
            && answer.refused.iter().all(|(at, _)| (*at as usize) < count)
            && answer
                .ordered
                .iter()
                .all(|range| range.start <= range.end && range.end as usize <= count)
            && answer.ordered.iter().map(ExactSizeIterator::len).sum::<usize>() <= count
    }

    /// Takes an answer that [fits](Self::fits).
    pub(super) fn handle_answer(
        &mut self,
        lane: usize,
        answer: &Answer,
        rules: Rules,
        report: &mut Report,
    ) {
        match answer.outcome {
            Outcome::Accepted => {
                if !self.had_by.contains(lane) {
                    self.repeats.push(answer.repeats);
                }
                self.had_by.insert(lane);
                self.accepted_by.insert(lane);
                self.too_old_by.remove(lane);
            }
            Outcome::TooOld => self.too_old_by.insert(lane),
            Outcome::Unavailable => {}
        }
        if self.open == 0 {
            return;
        }
        for (at, reason) in &answer.refused {
            self.handle_refusal(lane, *at as usize, *reason, rules, report);
        }
        for at in answer.ordered.iter().cloned().flatten().map(|at| at as usize) {
            self.ordered_by.resize(self.fates.len(), LaneSet::default());
            self.ordered_by[at].insert(lane);
            if self.ordered_by[at].len() >= rules.credible {
                self.mark_ordered(at, None, rules, report);
            }
        }
        if self.unaccepted > 0 && self.accepted_by.len() >= rules.accepting {
            self.accept(rules, report);
        }
    }

    fn handle_refusal(
        &mut self,
        lane: usize,
        at: usize,
        reason: Refusal,
        rules: Rules,
        report: &mut Report,
    ) {
        let claims = self.refused_by.entry(at).or_default();
        let claim = claims.iter().position(|(given, _)| *given == reason).unwrap_or_else(|| {
            claims.push((reason, LaneSet::default()));
            claims.len() - 1
        });
        claims[claim].1.insert(lane);
        if claims[claim].1.len() >= rules.credible && self.fates[at] == Fate::Sent {
            self.fates[at] = Fate::Answered;
            (self.unaccepted, self.open) = (self.unaccepted - 1, self.open - 1);
            report.tell(Event::Refused { ticket: self.draft.tickets[at], reason });
        }
    }

    /// Accepts each transaction that enough parties took without refusing it, run by run.
    fn accept(&mut self, rules: Rules, report: &mut Report) {
        let fate = if rules.until_ordered { Fate::Accepted } else { Fate::Answered };
        let is_disputed = |at: &usize| {
            let refusers =
                self.refused_by.get(at).into_iter().flatten().fold(0, |all, (_, by)| all | by.0);
            LaneSet(self.accepted_by.0 & !refusers).len() < rules.accepting
        };
        let (mut start, count) = (0, self.fates.len());
        while start < count {
            let is_plain = self.refused_by.is_empty();
            let joins =
                |at: &usize| self.fates[*at] == Fate::Sent && (is_plain || !is_disputed(at));
            let end = start + (start..count).take_while(joins).count();
            if end > start {
                self.fates[start..end].fill(fate);
                self.unaccepted -= end - start;
                self.open -= if rules.until_ordered { 0 } else { end - start };
                report.tell(Event::Accepted(&self.draft.tickets[start..end]));
            }
            start = end + 1;
        }
    }

    /// `position` is known where a block showed it.
    pub(super) fn mark_ordered(
        &mut self,
        at: usize,
        position: Option<Position>,
        rules: Rules,
        report: &mut Report,
    ) {
        let (fate, ticket) = (self.fates[at], self.draft.tickets[at]);
        if fate == Fate::Sent {
            self.unaccepted -= 1;
            report.tell(Event::Accepted(&[ticket]));
        }
        if matches!(fate, Fate::Sent | Fate::Accepted) {
            (self.fates[at], self.open) = (Fate::Answered, self.open - 1);
            if rules.until_ordered {
                report.tell(Event::Ordered { ticket, position });
            }
        }
        if position.is_some() {
            self.fates[at] = Fate::Read;
        }
    }
}
