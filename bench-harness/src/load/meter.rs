//! Turns the blocks that are read back, or a crowd's receipts, into counts, latencies and pauses.
//!
//! Times count from the start of the load.

use std::num::NonZeroU64;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use arma_client::Block;
use arma_client::Position;
use arma_wire::ShardId;

use super::latencies::Latencies;
use crate::audit::Record;
use crate::audit::receipts::Positions;
use crate::workload::Workload;

/// When each transaction was due to be sent.
pub(super) enum DueTimes {
    Scheduled(NonZeroU64),
    /// One time for each chunk of sequence numbers.
    Marked {
        chunk_bits: u32,
        marked: Receiver<Duration>,
        marks: Vec<Duration>,
    },
    /// Each comes with its receipt, and blocks are only audited.
    WithReceipts,
}

pub(super) fn due_at(sequence: u64, rate: NonZeroU64) -> Duration {
    Duration::new(sequence / rate, (sequence % rate * 1_000_000_000 / rate) as u32)
}

impl DueTimes {
    #[inline]
    fn of(&self, sequence: u64) -> Duration {
        match self {
            Self::Scheduled(rate) => due_at(sequence, *rate),
            Self::Marked { chunk_bits, marks, .. } => marks[(sequence >> chunk_bits) as usize],
            Self::WithReceipts => Duration::MAX,
        }
    }
}

pub(crate) struct Meter {
    pub(crate) record: Record,
    pub(crate) positions: Positions,

    started: Instant,
    due_times: DueTimes,
    /// The measured interval, each end once it has come.
    began: Option<Duration>,
    ended: Option<Duration>,
    pub(crate) latencies: Latencies,
    per_second: Vec<u64>,
    pub(crate) term_changes: u64,
    /// When each shard last ordered something new.
    ordered_at: Vec<Duration>,
    pub(crate) longest_pause: Duration,
    /// When each fault struck, and the longest pause that is put down to it.
    faults: Vec<(Duration, Duration)>,
}

impl Meter {
    pub(super) fn new(started: Instant, due_times: DueTimes, shards: usize) -> Self {
        Self {
            record: Record::default(),
            positions: Positions::default(),

            started,
            due_times,
            began: None,
            ended: None,
            latencies: Latencies::new(),
            per_second: Vec::new(),
            term_changes: 0,
            ordered_at: vec![Duration::ZERO; shards],
            longest_pause: Duration::ZERO,
            faults: Vec::new(),
        }
    }

    pub(crate) fn begin(&mut self) {
        self.began = Some(self.started.elapsed());
    }

    pub(crate) fn end(&mut self) {
        self.ended = Some(self.started.elapsed());
    }

    pub(super) fn ended(&self) -> Option<Duration> {
        self.ended
    }

    /// The length of the measured interval so far.
    pub(crate) fn measured(&self) -> Duration {
        let end = self.ended.unwrap_or_else(|| self.started.elapsed());
        self.began.map_or(Duration::ZERO, |began| end - began)
    }

    /// The transactions read within the interval.
    pub(crate) fn counted(&self) -> u64 {
        self.per_second.iter().sum()
    }

    pub(crate) fn whole_seconds(&self) -> Vec<u64> {
        let counts = self.per_second.iter().copied().chain(std::iter::repeat(0));
        counts.take(self.measured().as_secs() as usize).collect()
    }

    /// Faults are numbered in the order of these calls.
    pub(crate) fn note_fault(&mut self) {
        self.faults.push((self.started.elapsed(), Duration::ZERO));
    }

    pub(crate) fn pause_of(&self, fault: usize) -> Duration {
        self.faults[fault].1
    }

    pub(super) fn note_block(
        &mut self,
        block: &Block,
        now: Instant,
        workload: &Workload,
        issued: u64,
    ) {
        let now = now - self.started;
        if let DueTimes::Marked { marked, marks, .. } = &mut self.due_times {
            marks.extend(marked.try_iter());
        }
        self.record.note_header(block.header());
        self.term_changes += block.header().term_changes.len() as u64;
        if matches!(self.due_times, DueTimes::WithReceipts) {
            for transaction in block.transactions() {
                if let Some(sequence) =
                    self.record.note_transaction(transaction.bytes(), workload, issued)
                {
                    self.positions.note_read(sequence, transaction.position());
                }
            }
            return;
        }
        self.latencies.move_to(self.second_of(now));
        let seen_before = self.record.seen.count();
        for batch in block.batches() {
            // Neighbours were mostly due together, and go into the histogram together.
            let (mut oldest, mut run) = (Duration::MAX, (Duration::MAX, 0));
            for item in batch.items() {
                let Some(sequence) = self.record.note_transaction(item.bytes, workload, issued)
                else {
                    continue;
                };
                let due = self.due_times.of(sequence);
                if due != run.0 {
                    self.note_latency(std::mem::replace(&mut run, (due, 0)), now);
                    oldest = oldest.min(due);
                }
                run.1 += 1;
            }
            if run.1 > 0 {
                self.note_latency(run, now);
                let last =
                    std::mem::replace(&mut self.ordered_at[batch.place().shard.index()], now);
                self.note_pause(last.max(oldest), now);
            }
        }
        self.count(self.record.seen.count() - seen_before, now);
    }

    pub(super) fn note_receipt(
        &mut self,
        sequence: u64,
        position: Option<Position>,
        shard: ShardId,
        due: Duration,
        now: Instant,
    ) {
        let now = now - self.started;
        self.positions.note_told(sequence, position);
        self.latencies.move_to(self.second_of(now));
        self.note_latency((due, 1), now);
        let last = std::mem::replace(&mut self.ordered_at[shard.index()], now);
        self.note_pause(last.max(due), now);
        self.count(1, now);
    }

    /// Of the measured interval.
    fn second_of(&self, now: Duration) -> u64 {
        self.began.map_or(0, |began| now.saturating_sub(began).as_secs())
    }

    fn count(&mut self, ordered: u64, now: Duration) {
        if self.began.is_some() && self.ended.is_none() {
            let second = self.second_of(now) as usize;
            self.per_second.resize(self.per_second.len().max(second + 1), 0);
            self.per_second[second] += ordered;
        }
    }

    /// Also for those read after the interval, or the slowest would be left out.
    #[inline]
    fn note_latency(&mut self, (due, count): (Duration, u64), now: Duration) {
        if count > 0 && self.began.is_some_and(|began| began <= due) {
            self.latencies.record(now.saturating_sub(due), count);
        }
    }

    /// A pause is put down to the first fault within it, or else to the last one before it.
    fn note_pause(&mut self, start: Duration, end: Duration) {
        let Some(began) = self.began else { return };
        let pause = end.saturating_sub(start.max(began));
        self.longest_pause = self.longest_pause.max(pause);
        let before = self.faults.partition_point(|(at, _)| *at < start);
        let blamed = before.min(self.faults.len().saturating_sub(1));
        if let Some((_, longest)) = self.faults.get_mut(blamed) {
            *longest = pause.max(*longest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_is_put_down_to_the_fault_that_began_it_and_not_to_the_cure() {
        let ms = Duration::from_millis;
        let mut meter = Meter::new(Instant::now(), DueTimes::Scheduled(NonZeroU64::MIN), 1);
        meter.began = Some(ms(100));
        meter.note_pause(ms(0), ms(130));
        meter.faults = vec![(ms(1000), ms(0)), (ms(1500), ms(0))];
        meter.note_pause(ms(990), ms(1700));
        meter.note_pause(ms(2000), ms(2040));
        assert_eq!(
            [meter.pause_of(0), meter.pause_of(1), meter.longest_pause],
            [ms(710), ms(40), ms(710)]
        );
    }
}
