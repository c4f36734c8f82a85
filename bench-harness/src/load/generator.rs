//! Sends the workload, on a schedule or as fast as the cluster orders it.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::mpsc::Sender;
use std::thread;
use std::time::{Duration, Instant};

use arma_client::Submitter;
use arma_wire::Network;

use super::meter::due_at;
use super::shared::{Shared, lock};
use crate::{Error, Plan, Schedule};

/// An open loop sends what is due at most this often. The wait counts as latency.
const LEAST_GAP: Duration = Duration::from_micros(900);
/// The most that it sends without a look at the clock.
const MOST_AT_ONCE: u64 = 1 << 14;
/// An open loop that ends less than this behind has kept its schedule.
pub(super) const ON_TIME: Duration = Duration::from_millis(100);
const LONGEST_SLEEP: Duration = Duration::from_millis(20);

/// How many transactions a closed loop has in flight: what the cluster orders in a fixed time,
/// within bounds. Too few would leave the cluster idle, and too many would wait in its pools
/// for so long that they are forwarded.
#[derive(Clone)]
pub(super) struct Window {
    depth: Duration,
    least: u64,
    most: u64,
    size: u64,
    /// When the rate was last taken, and the count of ordered transactions then.
    sample: (Instant, u64),
}

impl Window {
    const DEPTH: Duration = Duration::from_millis(150);
    /// Routers verify thousands at a time, and idle unless the next thousands are waiting.
    const SIGNED_DEPTH: Duration = Duration::from_millis(400);
    const SAMPLE: Duration = Duration::from_millis(250);
    const LEAST_BYTES: usize = 4 << 20;
    const MOST_BYTES: usize = 48 << 20;

    pub(super) fn new(plan: &Plan, network: &Network, transaction_bytes: usize) -> Self {
        let by_size = |bytes: usize| (bytes / transaction_bytes.max(256)).max(1) as u64;
        let least = by_size(Self::LEAST_BYTES).min(network.max_frame_transactions() as u64);
        let (least, most) = plan
            .in_flight
            .map_or((least, by_size(Self::MOST_BYTES)), |fixed| (fixed.get(), fixed.get()));
        let depth = if network.config().clients.signed { Self::SIGNED_DEPTH } else { Self::DEPTH };
        Self { depth, least, most, size: least, sample: (Instant::now(), 0) }
    }

    /// Transactions leave in chunks of 2 to this power, which share one reading of the clock.
    pub(super) fn chunk_bits(&self) -> u32 {
        (self.least / 16).clamp(1, 256).ilog2()
    }

    pub(super) fn size(&mut self, ordered: u64) -> u64 {
        let elapsed = self.sample.0.elapsed();
        if elapsed >= Self::SAMPLE {
            let wanted = (ordered - self.sample.1) as f64 * self.depth.div_duration_f64(elapsed);
            // It shrinks slowly, so that one hiccup does not starve the cluster afterwards.
            self.size = (wanted as u64).max(self.size - self.size / 8).clamp(self.least, self.most);
            self.sample = (Instant::now(), ordered);
        }
        self.size
    }
}

pub(super) struct Generator {
    pub(super) shared: Arc<Shared>,
    pub(super) submitter: Submitter,
    pub(super) started: Instant,
    pub(super) issued: u64,
}

impl Generator {
    pub(super) fn run_open(mut self, rate: NonZeroU64) -> Result<Schedule, Error> {
        let due_by =
            |time: Duration| (time.as_nanos() * u128::from(rate.get()) / 1_000_000_000) as u64 + 1;
        let mut longest_lag = Duration::ZERO;
        while self.goes_on()? {
            let (now, oldest) = (self.started.elapsed(), due_at(self.issued, rate));
            let due = due_by(now);
            if due > self.issued {
                self.issue(due.min(self.issued + MOST_AT_ONCE))?;
                self.submitter.flush()?;
                longest_lag = longest_lag.max(self.started.elapsed().saturating_sub(oldest));
            }
            if due <= self.issued {
                let next = due_at(self.issued, rate).max(now + LEAST_GAP);
                thread::park_timeout(
                    next.saturating_sub(self.started.elapsed()).min(LONGEST_SLEEP),
                );
            }
        }
        let ended = lock(&self.shared.meter).ended().unwrap_or(self.started.elapsed());
        let schedule = Schedule {
            kept: ended < due_at(self.issued, rate) + ON_TIME,
            longest_lag_ms: longest_lag.as_secs_f64() * 1e3,
            unsent: due_by(ended).saturating_sub(self.issued),
            dropped: 0,
        };
        self.finish().map(|()| schedule)
    }

    /// `marks` gets the time at which each chunk leaves.
    pub(super) fn run_closed(
        mut self,
        mut window: Window,
        marks: &Sender<Duration>,
    ) -> Result<(), Error> {
        let chunk = 1 << window.chunk_bits();
        while self.goes_on()? {
            let ordered = self.shared.ordered.load(Relaxed);
            let limit = ordered + window.size(ordered);
            while self.issued + chunk <= limit && self.issued < self.shared.workload.stock() {
                // The receiver lives as long as `shared`.
                let _ = marks.send(self.started.elapsed());
                self.issue(self.issued + chunk)?;
            }
            self.submitter.flush()?;
            thread::park_timeout(LONGEST_SLEEP);
        }
        self.finish()
    }

    fn goes_on(&mut self) -> Result<bool, Error> {
        self.resubmit().map(|()| self.shared.is_issuing.load(Acquire))
    }

    fn resubmit(&mut self) -> Result<(), Error> {
        let again = std::mem::take(&mut *lock(&self.shared.again));
        if !again.is_empty() {
            self.submit(again.into_iter())?;
            self.submitter.flush()?;
        }
        Ok(())
    }

    fn issue(&mut self, end: u64) -> Result<(), Error> {
        let sequences = self.issued..end.min(self.shared.workload.stock());
        self.issued = sequences.end;
        self.shared.issued.store(self.issued, Release);
        self.shared.sent.store(self.issued, Relaxed);
        self.submit(sequences)
    }

    fn submit(&mut self, sequences: impl Iterator<Item = u64>) -> Result<(), Error> {
        let workload = &self.shared.workload;
        for sequence in sequences {
            let write = |transaction: &mut [u8]| workload.write(sequence, transaction);
            self.submitter.submit_in_place(sequence, workload.len_of(sequence), write)?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<(), Error> {
        while self.shared.is_sending.load(Acquire) {
            self.resubmit()?;
            thread::park_timeout(LONGEST_SLEEP);
        }
        self.resubmit()?;
        Ok(self.submitter.finish().map(drop)?)
    }
}
