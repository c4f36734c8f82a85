//! Decides which frame goes to which party, and what the answers add up to. No I/O.
//!
//! A frame is cut from its shard's backlog when the network has room for it.
//! It is *open* until each of its transactions is through, and is sent until then. Once
//! *settled* it lingers for the slower parties, within a bounded backlog.
//!
//! A frame keeps its first `since` however often it is sent. Only when the blocks after
//! `since` have been searched for its transactions does the rest of it get a later one.

mod reading;
mod renewal;
mod resending;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use arma_wire::BlockNumber;
use arma_wire::frame::Frame;
use arma_wire::message::{Answer, Outcome, Receipt, Version};

use super::backlog::Backlog;
use super::draft::Draft;
use super::peer::{Peer, round_trip};
use super::pending::PendingFrame;
use super::report::Report;
use super::rules::Rules;
use super::search::Search;
use crate::link::Fault;
use crate::status::nth_highest;

/// How long a party's word on its newest block is good for new frames.
const FRESH: Duration = Duration::from_secs(1);
/// The most that settled frames hold, and for how long.
const BACKLOG_BYTES: usize = 32 << 20;
const LINGER: Duration = Duration::from_secs(2);
/// How often the open frames' timers are looked at.
const SWEEP: Duration = Duration::from_millis(100);
/// And those of a party that is paused or behind.
const QUICK_TICK: Duration = Duration::from_millis(10);

struct Shard {
    backlog: Backlog,
    /// When its oldest frame last got through without having been sent again.
    moved_at: Instant,
}

pub(super) struct Dispatch {
    pub(super) rules: Rules,
    shards: Vec<Shard>,
    /// One for each party that gets the frames.
    pub(super) peers: Vec<Peer>,
    pub(super) report: Report,
    open: BTreeMap<u64, PendingFrame>,
    settled: BTreeMap<u64, PendingFrame>,
    settled_at: VecDeque<(u64, Instant)>,
    settled_bytes: usize,
    freed_bytes: usize,
    next_frame: u64,
    /// A block that some correct party has reached, while enough parties were heard lately.
    newest: Option<BlockNumber>,
    search: Option<Search>,
    is_held_back: bool,
    ticked_at: Instant,
    swept_at: Instant,
    /// When a frame was last open.
    busy_at: Instant,
}

impl Dispatch {
    pub(super) fn new(
        rules: Rules,
        peers: usize,
        shards: usize,
        report: Report,
        now: Instant,
    ) -> Self {
        Self {
            rules,
            shards: (0..shards)
                .map(|_| Shard { backlog: Backlog::new(now), moved_at: now })
                .collect(),
            peers: (0..peers).map(|_| Peer::new(shards, now)).collect(),
            report,
            open: BTreeMap::new(),
            settled: BTreeMap::new(),
            settled_at: VecDeque::new(),
            settled_bytes: 0,
            freed_bytes: 0,
            next_frame: 0,
            newest: None,
            search: None,
            is_held_back: false,
            ticked_at: now,
            swept_at: now,
            busy_at: now,
        }
    }

    pub(super) fn has_open(&self) -> bool {
        !self.open.is_empty() || self.held_back() > 0
    }

    /// How many transactions have not been cut into a frame yet.
    pub(super) fn held_back(&self) -> usize {
        self.shards.iter().map(|shard| shard.backlog.count).sum()
    }

    /// Whether a party that is making progress is still to get a settled frame.
    pub(super) fn is_feeding(&self, now: Instant) -> bool {
        self.peers.iter().any(|peer| peer.backlog_bytes > 0 && !peer.is_stalled(now))
    }

    /// How long [`Self::handle_tick`] can wait, unless something is heard.
    pub(super) fn longest_sleep(&self) -> Duration {
        match self.open.is_empty() && self.settled.is_empty() {
            true if self.search.is_none() => Duration::MAX,
            false if self.peers.iter().any(Peer::has_timers) => QUICK_TICK,
            _ => SWEEP,
        }
    }

    /// The transactions that are not through, and those of them that are not accepted.
    pub(super) fn waiting(&self) -> (usize, usize) {
        (
            self.held_back() + self.open.values().map(PendingFrame::open).sum::<usize>(),
            self.held_back() + self.open.values().map(PendingFrame::unaccepted).sum::<usize>(),
        )
    }

    pub(super) fn take_freed_bytes(&mut self) -> usize {
        std::mem::take(&mut self.freed_bytes)
    }

    pub(super) fn handle_draft(&mut self, draft: Draft) {
        self.shards[draft.shard].backlog.push(draft);
    }

    /// Opens a frame for whatever may leave the backlogs.
    fn release(&mut self, now: Instant) {
        for shard in 0..self.shards.len() {
            while let Some(draft) = self.shards[shard].backlog.pop(self.rules, now) {
                self.open_frame(draft, now);
            }
        }
    }

    pub(super) fn room_for(
        &mut self,
        shard: usize,
        ready_bytes: usize,
        now: Instant,
    ) -> Option<usize> {
        self.shards[shard].backlog.room_for(ready_bytes, now)
    }

    pub(super) fn open_frame(&mut self, draft: Draft, now: Instant) {
        let pending = PendingFrame::new(draft);
        if pending.is_sendable(self.rules) {
            self.next_frame += 1;
            self.admit(self.next_frame, pending, now);
        } else {
            self.admit_remainder(&pending, None);
        }
    }

    /// Settles the frames that start with these tickets, whatever has become of them.
    pub(super) fn abandon(&mut self, tickets: &[u64], now: Instant) {
        let named = self.open.iter().filter(|(_, it)| tickets.contains(&it.draft.tickets[0]));
        for frame in Vec::from_iter(named.map(|(frame, _)| *frame)) {
            self.settle(frame, now);
        }
    }

    fn admit(&mut self, frame: u64, mut pending: PendingFrame, now: Instant) {
        if let Some(search) = &mut self.search {
            search.add(frame, &pending);
        }
        if pending.unaccepted() > 0 && pending.is_sendable(self.rules) {
            let Draft { shard, transactions, .. } = &pending.draft;
            self.shards[*shard].backlog.note_sent(frame, transactions, now);
        }
        offer(&mut self.peers, frame, &mut pending, self.rules);
        self.open.insert(frame, pending);
    }

    /// The party may have restarted and lost its pool, so it gets every open frame.
    pub(super) fn handle_linked(
        &mut self,
        peer: usize,
        window_bytes: u64,
        version: Version,
        now: Instant,
    ) {
        self.peers[peer].link(window_bytes, now);
        self.peers[peer].is_old = version == Version::V1;
        if version > Version::V1 {
            // Subscribing asks for the newest block.
            self.peers[peer].ask(now);
        }
        for (frame, pending) in self.open.iter_mut().filter(|(_, it)| it.is_sendable(self.rules)) {
            pending.owed_by.insert(peer);
            self.peers[peer].queue(pending.draft.shard, *frame);
        }
    }

    pub(super) fn handle_unlinked(&mut self, peer: usize) {
        for frame in self.peers[peer].unlink() {
            self.open.entry(frame).and_modify(|pending| pending.had_by.insert(peer));
        }
        for pending in self.open.values_mut().chain(self.settled.values_mut()) {
            pending.owed_by.remove(peer);
        }
        let unowed = self.settled.iter().filter(|(_, pending)| pending.owed_by.is_empty());
        Vec::from_iter(unowed.map(|(frame, _)| *frame))
            .into_iter()
            .for_each(|frame| self.retire(frame));
    }

    pub(super) fn handle_status(&mut self, peer: usize, block: BlockNumber, now: Instant) {
        (self.peers[peer].heard, self.peers[peer].is_asked) = (Some((block, now)), false);
    }

    pub(super) fn handle_newest(&mut self, peer: usize, block: BlockNumber, now: Instant) {
        self.handle_status(peer, block, now);
        self.peers[peer].is_subscribed = true;
    }

    pub(super) fn handle_receipt(
        &mut self,
        peer: usize,
        receipt: &Receipt,
        now: Instant,
    ) -> Result<(), Fault> {
        self.peers[peer].heard = Some((receipt.block, now));
        let Some(pending) = self.open.get_mut(&receipt.frame).filter(|it| it.since().is_some())
        else {
            return Ok(());
        };
        pending.handle_receipt(peer, receipt, self.rules, &mut self.report)?;
        if pending.open() == 0 {
            self.settle(receipt.frame, now);
        }
        Ok(())
    }

    pub(super) fn handle_answer(
        &mut self,
        at: usize,
        mut answer: Answer,
        now: Instant,
    ) -> Result<(), Fault> {
        // A party that lags refuses by an older config's limits and keys.
        if answer.block < self.rules.in_force_after && !answer.refused.is_empty() {
            (answer.outcome, answer.refused) = (Outcome::Unavailable, Vec::new());
        }
        let (frame, spare) = (answer.frame, self.peers.len() - self.rules.accepting);
        let read_to = self.read_to().unwrap_or_default();
        let peer = &mut self.peers[at];
        if !peer.mark_answered(frame, answer.outcome, now) {
            return Err(Fault::passing("it answered a frame that it was not sent"));
        }
        peer.heard = Some((answer.block, now));
        let is_open = self.open.contains_key(&frame);
        let frames = if is_open { &mut self.open } else { &mut self.settled };
        let Some(pending) = frames.get_mut(&frame) else { return Ok(()) };
        if !pending.fits(&answer) {
            return Err(Fault::passing("its answer names transactions that the frame lacks"));
        }
        pending.handle_answer(at, &answer, self.rules, &mut self.report);
        pending.believe(read_to, self.rules, &mut self.report);
        if pending.unaccepted() == 0 {
            let round_trip = round_trip(&self.peers, pending.accepted_by);
            self.shards[pending.draft.shard].backlog.note_accepted(frame, round_trip, now);
        }
        let peer = &mut self.peers[at];
        if answer.outcome == Outcome::Unavailable {
            peer.pause(pending.draft.shard, now);
            peer.queue(pending.draft.shard, frame);
        } else {
            peer.unpause(pending.draft.shard);
            pending.owed_by.remove(at);
            peer.backlog_bytes -= if is_open { 0 } else { pending.draft.cost_bytes };
        }
        if !is_open && pending.owed_by.is_empty() {
            self.retire(frame);
        } else if is_open && pending.open() == 0 {
            self.settle(frame, now);
        } else if is_open && pending.too_old_by.len() > spare {
            self.plan_renewal(frame);
        }
        Ok(())
    }

    fn settle_those_through(&mut self, now: Instant) {
        let (read_to, mut through) = (self.read_to().unwrap_or_default(), Vec::new());
        for (frame, pending) in &mut self.open {
            pending.believe(read_to, self.rules, &mut self.report);
            through.extend((pending.open() == 0).then_some(*frame));
        }
        through.into_iter().for_each(|frame| self.settle(frame, now));
    }

    /// Call it before polling.
    pub(super) fn handle_tick(&mut self, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.ticked_at, now);
        self.is_held_back =
            self.peers.iter_mut().fold(false, |held, peer| peer.holds_back(elapsed, now) | held);

        let is_fresh = |peer: &Peer, at: Instant| peer.is_subscribed || now - at < FRESH;
        let fresh =
            self.peers.iter().filter_map(|peer| peer.heard.filter(|(_, at)| is_fresh(peer, *at)));
        self.newest = (fresh.clone().count() >= self.rules.accepting)
            .then(|| nth_highest(fresh.map(|(block, _)| block), self.rules.credible))
            .flatten();
        self.release(now);
        self.plan_search(now);
        while let Some((frame, at)) = self.settled_at.front().copied()
            && (self.settled_bytes > BACKLOG_BYTES
                || now - at > LINGER
                || !self.settled.contains_key(&frame))
        {
            self.settled_at.pop_front();
            self.retire(frame);
        }
        if now - self.swept_at >= SWEEP {
            self.swept_at = now;
            self.settle_those_through(now);
            self.resend(now);
            self.search_for_stragglers();
        }
    }

    /// Whether to ask this party for its newest block now.
    pub(super) fn poll_ask(&mut self, peer: usize, now: Instant) -> bool {
        let peer = &mut self.peers[peer];
        let is_stale = peer.heard.is_none_or(|(_, at)| now - at >= FRESH / 2);
        let is_needed = self.newest.is_none() && !self.open.is_empty();
        let asks =
            is_needed && is_stale && peer.is_linked() && !peer.is_asked && !peer.is_subscribed;
        if asks {
            peer.ask(now);
        }
        asks
    }

    /// The next frame for this party, with its number.
    pub(super) fn poll_frame(&mut self, peer: usize, now: Instant) -> Option<(u64, Frame)> {
        // A slow party would otherwise queue ever more of what the others have long since ordered.
        let most_bytes =
            2 * self.shards.iter().map(|shard| shard.backlog.window_bytes).sum::<usize>();
        let (frame, read_to) = (self.peers[peer].next(most_bytes, now)?, self.read_to());
        let pending = self.open.get_mut(&frame).or_else(|| self.settled.get_mut(&frame))?;
        let for_new = self
            .newest
            .filter(|_| !self.is_held_back)
            .map(|newest| newest.max(read_to.unwrap_or_default()).max(self.rules.in_force_after));
        let bytes = pending.frame(frame, pending.since().or(for_new)?, now);
        self.peers[peer].mark_sent(pending.draft.shard, frame, bytes.size_bytes(), now);
        Some((frame, bytes))
    }

    /// Lets go of the settled frames, so that the summary is complete.
    pub(super) fn close(&mut self) {
        std::mem::take(&mut self.settled_at).into_iter().for_each(|(frame, _)| self.retire(frame));
    }

    fn remove_open(&mut self, frame: u64) -> Option<PendingFrame> {
        let pending = self.open.remove(&frame)?;
        self.shards[pending.draft.shard].backlog.forget(frame);
        if let Some(search) = &mut self.search {
            search.remove(frame, &pending);
        }
        Some(pending)
    }

    fn settle(&mut self, frame: u64, now: Instant) {
        if let Some(pending) = self.open.get(&frame) {
            let shard = &mut self.shards[pending.draft.shard];
            shard.backlog.note_accepted(frame, round_trip(&self.peers, pending.accepted_by), now);
            let is_older = |other: &PendingFrame| other.draft.shard == pending.draft.shard;
            if pending.resends == 0 && !self.open.range(..frame).any(|(_, other)| is_older(other)) {
                shard.moved_at = now;
            }
        }
        let Some(mut pending) = self.remove_open(frame) else { return };
        let Draft { shard, cost_bytes, .. } = pending.draft;
        self.freed_bytes += cost_bytes;
        if pending.since().is_none() {
            // Equal transactions from elsewhere were ordered before these could leave.
            let count = pending.draft.transactions.len() as u64;
            self.report.summary.repeats += if pending.is_sendable(self.rules) { count } else { 0 };
            return self.forget(frame, &mut pending);
        }
        // No party needs a copy of what is ordered, but most must get one to count later repeats.
        let is_spent =
            self.rules.until_ordered && pending.accepted_by.len() >= self.rules.accepting;
        for (at, peer) in self.peers.iter_mut().enumerate() {
            if is_spent && peer.unqueue(shard, frame) {
                pending.owed_by.remove(at);
            }
            peer.backlog_bytes += if pending.owed_by.contains(at) { cost_bytes } else { 0 };
        }
        if pending.owed_by.is_empty() {
            return self.forget(frame, &mut pending);
        }
        self.settled_bytes += cost_bytes;
        self.settled.insert(frame, pending);
        self.settled_at.push_back((frame, now));
    }

    fn retire(&mut self, frame: u64) {
        let Some(mut pending) = self.settled.remove(&frame) else { return };
        self.settled_bytes -= pending.draft.cost_bytes;
        for (_, peer) in
            self.peers.iter_mut().enumerate().filter(|(at, _)| pending.owed_by.contains(*at))
        {
            peer.backlog_bytes -= pending.draft.cost_bytes;
        }
        self.forget(frame, &mut pending);
    }

    fn forget(&mut self, frame: u64, pending: &mut PendingFrame) {
        self.report.summary.repeats += u64::from(pending.repeats());
        for peer in &mut self.peers {
            peer.unqueue(pending.draft.shard, frame);
        }
    }
}

/// Queues the frame for each party that is not down and does not owe an answer to it.
fn offer(peers: &mut [Peer], frame: u64, pending: &mut PendingFrame, rules: Rules) {
    for (at, peer) in peers.iter_mut().enumerate() {
        if !peer.is_down && !pending.owed_by.contains(at) && pending.is_sendable(rules) {
            pending.owed_by.insert(at);
            peer.queue(pending.draft.shard, frame);
        }
    }
}
