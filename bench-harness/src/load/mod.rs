//! The load: a thread that sends, a thread that reads blocks back, and what they share.
//!
//! The threads meet once for a block or a frame, never for a transaction.

mod generator;
mod latencies;
pub(crate) mod meter;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, mpsc};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use arma_client::{Client, Event, ReadOptions, SubmitOptions};
use arma_wire::{BlockNumber, PartyId, Refusal};

use self::generator::{Generator, Window};
use self::meter::{DueTimes, Meter};
use crate::bitmap::Bitmap;
use crate::error::resume;
use crate::workload::Workload;
use crate::{Error, Plan, Rate, Schedule};

/// How long the cluster may accept nothing before the run fails.
const SUBMIT_TIMEOUT: Duration = Duration::from_secs(90);
/// How soon the reader notices that it is to stop, or to go to another party.
const READ_TICK: Duration = Duration::from_millis(50);

struct Shared {
    workload: Workload,
    /// No sequence number from this one on has been sent.
    issued: AtomicU64,
    /// How many of them have been read.
    ordered: AtomicU64,
    accepted: Mutex<Bitmap>,
    refusal: OnceLock<Refusal>,
    /// Sequence numbers to submit a second time.
    again: Mutex<Vec<u64>>,
    meter: Mutex<Meter>,
    is_issuing: AtomicBool,
    is_sending: AtomicBool,
    is_reading: AtomicBool,
    /// The party to read from, and the one that is being read from. 0 is any.
    wanted_source: AtomicU16,
    source: AtomicU16,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Dropping it ends the threads, without waiting for them.
pub(crate) struct Load {
    shared: Arc<Shared>,
    generator: Option<JoinHandle<Result<Option<Schedule>, Error>>>,
    reader: Option<JoinHandle<Result<(), Error>>>,
    pub(crate) schedule: Option<Schedule>,
}

impl Load {
    pub(crate) fn start(
        plan: &Plan,
        client: &Client,
        workload: Workload,
        from: BlockNumber,
        source: Option<PartyId>,
    ) -> Result<Self, Error> {
        let window = Window::new(plan, client.network(), workload.mean_bytes());
        let (marks, marked) = mpsc::channel();
        let due_times = match plan.rate {
            Rate::PerSecond(rate) => DueTimes::Scheduled(rate),
            Rate::Max => {
                DueTimes::Marked { chunk_bits: window.chunk_bits(), marked, marks: Vec::new() }
            }
        };
        let (started, source) = (Instant::now(), source.unwrap_or_default().0);
        let shared = Arc::new(Shared {
            workload,
            issued: AtomicU64::new(0),
            ordered: AtomicU64::new(0),
            accepted: Mutex::default(),
            refusal: OnceLock::new(),
            again: Mutex::default(),
            meter: Mutex::new(Meter::new(started, due_times, client.network().shards().len())),
            is_issuing: AtomicBool::new(true),
            is_sending: AtomicBool::new(true),
            is_reading: AtomicBool::new(true),
            wanted_source: AtomicU16::new(source),
            source: AtomicU16::new(source),
        });
        let mut load =
            Self { shared: shared.clone(), generator: None, reader: None, schedule: None };

        let options = SubmitOptions::default().timeout(SUBMIT_TIMEOUT);
        let listening = shared.clone();
        let submitter = client.submitter(options, move |event| listening.note(event))?;
        let generator = Generator { shared: shared.clone(), submitter, started, issued: 0 };
        let rate = plan.rate;
        let generator = spawn("bench-send", move || match rate {
            Rate::PerSecond(rate) => generator.run_open(rate).map(Some),
            Rate::Max => generator.run_closed(window, &marks).map(|()| None),
        })?;
        let (client, sender) =
            (client.clone(), (rate == Rate::Max).then(|| generator.thread().clone()));
        load.generator = Some(generator);
        load.reader = Some(spawn("bench-read", move || shared.read(&client, from, sender))?);
        Ok(load)
    }

    /// Gives the error of a thread that has failed.
    pub(crate) fn check(&mut self) -> Result<(), Error> {
        if let Some(reason) = self.shared.refusal.get() {
            return Err(Error::Cluster(format!("the cluster refused a transaction: {reason}")));
        }
        if let Some(generator) = self.generator.take_if(|thread| thread.is_finished()) {
            self.schedule = resume(generator.join())?;
        }
        self.reader
            .take_if(|thread| thread.is_finished())
            .map_or(Ok(()), |reader| resume(reader.join()))
    }

    pub(crate) fn workload(&self) -> &Workload {
        &self.shared.workload
    }

    pub(crate) fn meter(&self) -> MutexGuard<'_, Meter> {
        lock(&self.shared.meter)
    }

    pub(crate) fn accepted(&self) -> Bitmap {
        lock(&self.shared.accepted).clone()
    }

    pub(crate) fn issued(&self) -> u64 {
        self.shared.issued.load(Acquire)
    }

    pub(crate) fn ordered(&self) -> u64 {
        self.shared.ordered.load(Relaxed)
    }

    /// Whether every transaction below this sequence number has been read.
    pub(crate) fn has_read(&self, issued: u64) -> bool {
        self.meter().record.seen.first_gap() >= issued
    }

    /// The last block that was read.
    pub(crate) fn head(&self) -> Option<BlockNumber> {
        self.meter().record.head.map(|(number, _)| number)
    }

    /// Submits again what was issued and has not been read, as a client must after every
    /// party has lost its memory.
    pub(crate) fn resubmit_unread(&self) {
        let unread = Vec::from_iter(self.meter().record.seen.gaps_below(self.issued()));
        lock(&self.shared.again).extend(unread);
    }

    pub(crate) fn source(&self) -> PartyId {
        PartyId(self.shared.source.load(Relaxed))
    }

    /// [`Self::source`] says when the reader has got there.
    pub(crate) fn read_from(&self, party: PartyId) {
        self.shared.wanted_source.store(party.0, Relaxed);
    }

    pub(crate) fn stop_issuing(&self) {
        self.shared.is_issuing.store(false, Release);
    }

    /// Also ends resubmitting. [`Self::is_sending`] says when all that was issued is accepted.
    pub(crate) fn stop_sending(&self) {
        self.shared.is_sending.store(false, Release);
        self.generator.iter().for_each(|generator| generator.thread().unpark());
    }

    pub(crate) fn is_sending(&self) -> bool {
        self.generator.is_some()
    }

    pub(crate) fn stop_reading(&mut self) -> Result<(), Error> {
        self.shared.is_reading.store(false, Relaxed);
        self.reader.take().map_or(Ok(()), |reader| resume(reader.join()))
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop_issuing();
        self.stop_sending();
        self.shared.is_reading.store(false, Relaxed);
    }
}

fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>, Error> {
    thread::Builder::new().name(name.into()).spawn(work).map_err(Error::cannot("start a thread"))
}

impl Shared {
    fn note(&self, event: Event<'_>) {
        match event {
            Event::Accepted(sequences) => {
                let mut accepted = lock(&self.accepted);
                for sequence in sequences {
                    accepted.insert(*sequence);
                }
            }
            Event::Refused { reason, .. } => drop(self.refusal.set(reason)),
            _ => {}
        }
    }

    /// `sender` is woken after each block, if it waits for room.
    fn read(
        &self,
        client: &Client,
        mut from: BlockNumber,
        sender: Option<Thread>,
    ) -> Result<(), Error> {
        while self.is_reading.load(Relaxed) {
            let source = self.wanted_source.load(Relaxed);
            let party = (source != 0).then_some(PartyId(source));
            let options = ReadOptions::default().starting_at(from).party(party).follow(true);
            let mut reader = client.reader(options)?;
            while self.is_reading.load(Relaxed) && self.wanted_source.load(Relaxed) == source {
                if let Some(block) = reader.next_within(READ_TICK)? {
                    let mut meter = lock(&self.meter);
                    meter.note_block(
                        &block,
                        Instant::now(),
                        &self.workload,
                        self.issued.load(Acquire),
                    );
                    self.ordered.store(meter.record.seen.count(), Relaxed);
                    sender.iter().for_each(Thread::unpark);
                }
                self.source.store(source, Relaxed);
            }
            from = reader.cursor();
        }
        Ok(())
    }
}
