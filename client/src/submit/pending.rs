//! One frame on its way: what each party has said of it, and what follows for each transaction.

use std::time::{Duration, Instant};

use arma_wire::frame::Frame;
use arma_wire::message::Receipt;
use arma_wire::message::{Answer, Outcome, Submit};
use arma_wire::{BlockNumber, Message, Transactions};

use super::claims::{Claims, Verdict};
use super::draft::Draft;
use super::peer::PeerSet;
use super::receipts::Receipts;
use super::report::{Event, Report};
use super::rules::Rules;
use crate::Position;
use crate::link::Fault;

/// How long a frame waits before it is sent again. The wait doubles up to the second figure.
pub(super) const FIRST_RESEND: Duration = Duration::from_secs(2);
const LAST_RESEND: Duration = Duration::from_secs(8);
/// After this many, the ledger is read for the frame whatever the parties say of it.
const RESENDS_BEFORE_READING: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Sent,
    /// Accepted, and still to be ordered.
    Accepted,
    /// Through, by the parties' answers or receipts.
    Answered,
    /// Through, by a block.
    Read,
}

pub(super) struct PendingFrame {
    pub(super) draft: Draft,
    /// `since` and the bytes that carry it, fixed when the frame first leaves.
    stamp: Option<(BlockNumber, Frame)>,
    stages: Vec<Stage>,
    unaccepted: usize,
    open: usize,
    /// Peers on which the frame is queued or unanswered.
    pub(super) owed_by: PeerSet,
    /// Peers whose party may have had the frame before, and would call all of it repeats.
    pub(super) had_by: PeerSet,
    pub(super) too_old_by: PeerSet,
    pub(super) accepted_by: PeerSet,
    claims: Claims,
    receipts: Receipts,
    /// Receipts will not do for this frame.
    pub(super) needs_ledger: bool,
    repeats: Vec<u32>,
    /// The frame is too old, and is renewed once the ledger has been read up to here.
    pub(super) renew_at: Option<BlockNumber>,
    resend_at: Option<Instant>,
    pub(super) resends: u32,
}

impl PendingFrame {
    pub(super) fn new(draft: Draft) -> Self {
        let count = draft.tickets.len();
        Self {
            draft,
            stamp: None,
            stages: vec![Stage::Sent; count],
            unaccepted: count,
            open: count,
            owed_by: PeerSet::default(),
            had_by: PeerSet::default(),
            too_old_by: PeerSet::default(),
            accepted_by: PeerSet::default(),
            claims: Claims::default(),
            receipts: Receipts::default(),
            needs_ledger: false,
            repeats: Vec::new(),
            renew_at: None,
            resend_at: None,
            resends: 0,
        }
    }

    /// Whether a router would take a frame of this size.
    pub(super) fn is_sendable(&self, rules: Rules) -> bool {
        self.draft.transactions.size_bytes() <= rules.most_frame_bytes
    }

    /// Frames of the transactions that are not through, yet to get their `since`. There are
    /// several only if the rules no longer allow one so large.
    pub(super) fn remainder(&self, rules: Rules, keeps_peers: bool) -> Vec<Self> {
        let (mut parts, mut size_bytes) = (Vec::<Vec<usize>>::new(), 0);
        for at in (0..self.stages.len()).filter(|at| self.is_open(*at)) {
            let more_bytes = Transactions::size_of_one(self.draft.transactions.get(at).len());
            size_bytes += more_bytes;
            match parts.last_mut().filter(|_| size_bytes <= rules.most_frame_bytes) {
                Some(part) => part.push(at),
                None => {
                    parts.push(vec![at]);
                    size_bytes = more_bytes;
                }
            }
        }
        let had_by = match self.since() {
            None => PeerSet::default(),
            // A party that called the frame too old took none of it.
            Some(_) if keeps_peers && self.repeats.is_empty() => self.had_by.with(self.owed_by),
            Some(_) => PeerSet::ALL,
        };
        let mut cost_bytes = self.draft.cost_bytes;
        let pending_of = |part: Vec<usize>| {
            let mut pending = Self::new(Draft {
                shard: self.draft.shard,
                transactions: part.iter().map(|at| self.draft.transactions.get(*at)).collect(),
                tickets: part.iter().map(|at| self.draft.tickets[*at]).collect(),
                cost_bytes: std::mem::take(&mut cost_bytes),
            });
            pending.stages = part.iter().map(|at| self.stages[*at]).collect();
            pending.unaccepted =
                pending.stages.iter().filter(|stage| **stage == Stage::Sent).count();
            if !pending.is_sendable(rules) {
                pending.claims = Claims::oversized(rules.in_force_after, rules.credible);
            }
            Self { had_by, ..pending }
        };
        parts.into_iter().map(pending_of).collect()
    }

    fn is_open(&self, at: usize) -> bool {
        matches!(self.stages[at], Stage::Sent | Stage::Accepted)
    }

    pub(super) fn since(&self) -> Option<BlockNumber> {
        self.stamp.as_ref().map(|(since, _)| *since)
    }

    /// The bytes to send, the same for every party. `since` counts the first time only.
    pub(super) fn frame(&mut self, frame: u64, since: BlockNumber, now: Instant) -> Frame {
        // A party that keeps calling the frame unavailable must not put off the others' resend.
        if self.resend_at.is_none() {
            self.wait_to_resend(now);
        }
        let submit = || Message::Submit(Submit { frame, since }, self.draft.transactions.clone());
        self.stamp.get_or_insert_with(|| (since, submit().to_frame())).1.clone()
    }

    /// Whether the frame has waited long enough to go again. If so, the next wait begins.
    pub(super) fn take_resend(&mut self, rules: Rules, now: Instant) -> bool {
        let is_due = self.resend_at.is_some_and(|at| at <= now);
        if is_due {
            self.resends += 1;
            self.wait_to_resend(now);
            self.needs_ledger |= rules.until_ordered
                && (self.resends >= RESENDS_BEFORE_READING
                    || self.claims.has_ordered(rules.credible));
        }
        is_due
    }

    /// The chance in it keeps clients that were held up together from sending again together.
    fn wait_to_resend(&mut self, now: Instant) {
        let gap = LAST_RESEND.min(FIRST_RESEND * (1 << self.resends.min(8)));
        self.resend_at = Some(now + gap.mul_f32(rand::random_range(1.0..1.25)));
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
        all.filter(|(at, _)| self.stages[*at as usize] != Stage::Read)
    }

    /// The median of what the parties counted, which F of them cannot set.
    pub(super) fn repeats(&mut self) -> u32 {
        self.repeats.sort_unstable();
        self.repeats.get(self.repeats.len() / 2).copied().unwrap_or(0)
    }

    /// Whether an answer stays within the frame, which also bounds the work that it makes.
    pub(super) fn fits(&self, answer: &Answer) -> bool {
        let count = self.stages.len();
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
        peer: usize,
        answer: &Answer,
        rules: Rules,
        report: &mut Report,
    ) {
        match answer.outcome {
            Outcome::Accepted => {
                if !self.had_by.contains(peer) {
                    self.repeats.push(answer.repeats);
                }
                self.had_by.insert(peer);
                self.accepted_by.insert(peer);
                self.too_old_by.remove(peer);
            }
            Outcome::TooOld => self.too_old_by.insert(peer),
            Outcome::Unavailable => {}
        }
        if self.open == 0 {
            return;
        }
        self.claims.add(peer, answer);
        if self.unaccepted > 0 && self.accepted_by.len() >= rules.accepting {
            self.accept(rules, report);
        }
    }

    /// Fails if the receipt names transactions that the frame lacks.
    pub(super) fn handle_receipt(
        &mut self,
        peer: usize,
        receipt: &Receipt,
        rules: Rules,
        report: &mut Report,
    ) -> Result<(), Fault> {
        let count = self.stages.len();
        if !Receipts::fits(receipt, count) {
            return Err(Fault::passing("its receipt names transactions that the frame lacks"));
        }
        for (at, word) in self.receipts.add(peer, receipt, rules.witnesses) {
            let position = word.map(|it| Position { block: it.block, index: it.index });
            self.mark_ordered(at, position, rules, report);
        }
        if self.open == 0 {
            self.receipts = Receipts::default();
        }
        Ok(())
    }

    /// Acts on what enough parties have claimed. `read_to` is how far the ledger is read.
    pub(super) fn believe(&mut self, read_to: BlockNumber, rules: Rules, report: &mut Report) {
        // A block of an earlier config may hold what this one refuses.
        let may_be_in_a_block = self.since().is_some_and(|since| since < rules.in_force_after);
        let read_to = (rules.until_ordered && !rules.sends_runs).then_some(read_to);
        self.needs_ledger |= rules.until_ordered && may_be_in_a_block && self.claims.has_refusals();
        let refused_to = read_to.filter(|_| may_be_in_a_block);
        for (at, verdict) in self.claims.take_verdicts(rules.credible, read_to, refused_to) {
            match verdict {
                Verdict::Ordered => self.mark_ordered(at, None, rules, report),
                Verdict::Refused(reason) if self.is_open(at) => {
                    self.unaccepted -= usize::from(self.stages[at] == Stage::Sent);
                    (self.stages[at], self.open) = (Stage::Answered, self.open - 1);
                    report.tell(Event::Refused { ticket: self.draft.tickets[at], reason });
                }
                Verdict::Refused(_) => {}
            }
        }
    }

    /// Accepts each transaction that enough parties took without refusing it, run by run.
    fn accept(&mut self, rules: Rules, report: &mut Report) {
        let stage = if rules.until_ordered { Stage::Accepted } else { Stage::Answered };
        let is_disputed = |at: &usize| {
            self.accepted_by.without(self.claims.refusers(*at)).len() < rules.accepting
        };
        let (mut start, count) = (0, self.stages.len());
        while start < count {
            let is_plain = !self.claims.has_refusals();
            let joins =
                |at: &usize| self.stages[*at] == Stage::Sent && (is_plain || !is_disputed(at));
            let end = start + (start..count).take_while(joins).count();
            if end > start {
                self.stages[start..end].fill(stage);
                self.unaccepted -= end - start;
                self.open -= if rules.until_ordered { 0 } else { end - start };
                report.tell(Event::Accepted(&self.draft.tickets[start..end]));
            }
            start = end + 1;
        }
    }

    fn mark_ordered(
        &mut self,
        at: usize,
        position: Option<Position>,
        rules: Rules,
        report: &mut Report,
    ) {
        let (stage, ticket) = (self.stages[at], self.draft.tickets[at]);
        if stage == Stage::Sent {
            self.unaccepted -= 1;
            report.tell(Event::Accepted(&[ticket]));
        }
        if matches!(stage, Stage::Sent | Stage::Accepted) {
            (self.stages[at], self.open) = (Stage::Answered, self.open - 1);
            if rules.until_ordered {
                report.tell(Event::Ordered { ticket, position });
            }
        }
    }

    /// A block has shown the transaction.
    pub(super) fn mark_read(
        &mut self,
        at: usize,
        position: Position,
        rules: Rules,
        report: &mut Report,
    ) {
        self.mark_ordered(at, Some(position), rules, report);
        self.stages[at] = Stage::Read;
    }
}
