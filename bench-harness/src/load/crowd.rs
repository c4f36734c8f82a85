//! Many independent clients on one thread, each with its own key, links and receipts.
//!
//! Of C clients, number c has the slots and the sequence numbers c, c + C, c + 2C and so on. A client
//! whose library holds its transactions back falls behind its schedule alone, and the wait counts as
//! latency.

use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arma_client::{Event, SubmitterGroup};
use arma_wire::{Network, ShardId};

use super::connect::{Heard, Part};
use super::generator::{ON_TIME, Window};
use super::shared::{Shared, lock};
use super::timetable::Timetable;
use crate::{Error, Schedule};

/// How much all clients together give their libraries beyond what those have sent.
const HELD_BACK: usize = 4096;
/// Enough for long runs.
const HELD_BACK_IN_SESSIONS: usize = 16_384;
const LEAST_HELD_BACK_EACH: usize = 8;
const LONGEST_SLEEP: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub(super) enum Pace {
    Open(Timetable),
    Closed(Window),
}

struct Member {
    next_slot: u64,
    next_sequence: u64,
    under_way: u64,
    /// When each was due, and its shard, from the oldest that is under way on.
    sent: VecDeque<Option<(Duration, ShardId)>>,
}

impl Member {
    /// `None` unless it was under way. `size` is that of the crowd.
    fn take(&mut self, sequence: u64, size: u64) -> Option<(Duration, ShardId)> {
        let later = (self.next_sequence.checked_sub(sequence)? / size) as usize;
        let sent =
            self.sent.len().checked_sub(later).and_then(|at| self.sent.get_mut(at))?.take()?;
        while self.sent.pop_front_if(|oldest| oldest.is_none()).is_some() {}
        self.under_way -= 1;
        Some(sent)
    }
}

pub(super) struct CrowdThread {
    shared: Arc<Shared>,
    network: Arc<Network>,
    started: Instant,
    /// Of the whole crowd.
    size: u64,
    /// This thread has the clients from `first` on.
    first: u64,
    group: SubmitterGroup,
    members: Vec<Member>,
    /// The members that may have something to send.
    ready: BTreeSet<usize>,

    /// Submitted since the last turn.
    unlisted: Vec<u64>,
    heard: Arc<Mutex<Heard>>,
    longest_lag: Duration,
}

impl CrowdThread {
    pub(super) fn new(
        shared: Arc<Shared>,
        network: Arc<Network>,
        Part { first, count, group, heard }: Part,
        size: u64,
        started: Instant,
    ) -> Self {
        let member = |number| Member {
            next_slot: number,
            next_sequence: number,
            under_way: 0,
            sent: VecDeque::new(),
        };
        Self {
            shared,
            network,
            started,
            size,
            first,
            group,
            members: (first..).take(count).map(member).collect(),
            ready: (0..count).collect(),
            unlisted: Vec::new(),
            heard,
            longest_lag: Duration::ZERO,
        }
    }

    pub(super) fn run(mut self, pace: Pace) -> Result<Option<Schedule>, Error> {
        let schedule = match pace {
            Pace::Open(timetable) => Some(self.run_open(&timetable)?),
            Pace::Closed(window) => self.run_closed(window).map(|()| None)?,
        };
        while !self.group.is_through() && !self.shared.is_abandoned.load(Relaxed) {
            self.turn(LONGEST_SLEEP)?;
        }
        Ok(schedule)
    }

    fn run_open(&mut self, timetable: &Timetable) -> Result<Schedule, Error> {
        let mut seen_slots = 0;
        while self.shared.is_issuing.load(Acquire) {
            let now = self.started.elapsed();
            let (first_wanted, due) = (timetable.first_wanted(now), timetable.due_by(now));
            let newly_due = (seen_slots..due).take(self.size as usize);
            self.ready.extend(Vec::from_iter(newly_due.filter_map(|slot| self.member_of(slot))));
            seen_slots = due;
            for at in std::mem::take(&mut self.ready) {
                let next_slot = &mut self.members[at].next_slot;
                *next_slot += first_wanted.saturating_sub(*next_slot).next_multiple_of(self.size);
                while self.members[at].next_slot < due && self.has_room(at) {
                    let due_at = timetable.due_at(self.members[at].next_slot);
                    self.longest_lag = self.longest_lag.max(now.saturating_sub(due_at));
                    self.submit(at, due_at)?;
                }
                self.ready.extend((self.members[at].next_slot < due).then_some(at));
            }
            let until_next = timetable.due_at(due).saturating_sub(self.started.elapsed());
            self.turn(until_next.min(LONGEST_SLEEP))?;
        }
        let ended = lock(&self.shared.meter).ended().unwrap_or(self.started.elapsed());
        let (slots, due) = (self.members.iter().map(|it| it.next_slot), timetable.due_by(ended));
        Ok(Schedule {
            kept: slots.clone().all(|slot| ended < timetable.due_at(slot) + ON_TIME),
            longest_lag_ms: self.longest_lag.as_secs_f64() * 1e3,
            unsent: slots.map(|slot| due.saturating_sub(slot).div_ceil(self.size)).sum(),
            dropped: self
                .members
                .iter()
                .map(|it| (it.next_slot - it.next_sequence) / self.size)
                .sum(),
        })
    }

    fn run_closed(&mut self, mut window: Window) -> Result<(), Error> {
        while self.shared.is_issuing.load(Acquire) {
            let each = window.size(self.shared.ordered.load(Relaxed)).div_ceil(self.size);
            let now = self.started.elapsed();
            for at in std::mem::take(&mut self.ready) {
                while self.members[at].under_way < each && self.has_room(at) {
                    self.submit(at, now)?;
                }
                self.ready.extend((self.members[at].under_way < each).then_some(at));
            }
            self.turn(LONGEST_SLEEP)?;
        }
        Ok(())
    }

    /// The member that has this slot, or this sequence number, if it is on this thread.
    fn member_of(&self, number: u64) -> Option<usize> {
        let at = (number % self.size).checked_sub(self.first)? as usize;
        (at < self.members.len()).then_some(at)
    }

    fn has_room(&self, at: usize) -> bool {
        let held_back = self.shared.workload.sessions.map_or(HELD_BACK, |_| HELD_BACK_IN_SESSIONS);
        let most = (held_back / self.size as usize).max(LEAST_HELD_BACK_EACH);
        let is_in_stock = self.members[at].next_sequence < self.shared.workload.stock();
        if !is_in_stock {
            self.shared.issued.fetch_max(self.shared.workload.stock(), Release);
        }
        is_in_stock && self.group.held_back(at) < most
    }

    fn submit(&mut self, at: usize, due_at: Duration) -> Result<(), Error> {
        let (member, workload) = (&mut self.members[at], &self.shared.workload);
        let (sequence, mut shard) = (member.next_sequence, ShardId(0));
        member.next_slot += self.size;
        member.next_sequence += self.size;
        member.under_way += 1;
        self.unlisted.push(sequence);
        self.group.submit(at, sequence, workload.len_of(sequence), |transaction| {
            workload.write(sequence, transaction);
            // A session's pauses are all put down to shard 0.
            shard = workload.sessions.map_or_else(|| self.network.shard_of(transaction), |_| shard);
        })?;
        self.members[at].sent.push_back(Some((due_at, shard)));
        Ok(())
    }

    fn turn(&mut self, timeout: Duration) -> Result<(), Error> {
        self.shared.note_sent(&std::mem::take(&mut self.unlisted));
        self.group.turn(timeout)?;
        let Heard { accepted, ordered, refusal } = std::mem::take(&mut *lock(&self.heard));
        self.shared.note(Event::Accepted(&accepted));
        if let Some(reason) = refusal {
            self.shared.refusal.get_or_init(|| reason);
        }
        let mut meter = (!ordered.is_empty()).then(|| lock(&self.shared.meter));
        for (sequence, position, heard_at) in ordered {
            let sent = self
                .member_of(sequence)
                .and_then(|at| Some((self.members[at].take(sequence, self.size)?, at)));
            let Some((meter, ((due_at, shard), at))) = meter.as_mut().zip(sent) else {
                return Err(Error::Cluster(format!("transaction {sequence} got a second receipt")));
            };
            meter.note_receipt(sequence, position, shard, due_at, heard_at);
            self.ready.insert(at);
        }
        Ok(())
    }
}
