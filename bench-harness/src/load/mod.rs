//! The load: threads that send, and one that reads blocks back.
//!
//! One client in bulk is a `generator`, whose thread meets the others once for a block or a frame,
//! never for a transaction. Independent clients are a `crowd`, on a few threads.

pub(crate) mod connect;
mod crowd;
mod generator;
mod latencies;
pub(crate) mod meter;
mod shared;
mod timetable;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, MutexGuard, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use arma_client::{Client, SubmitOptions};
use arma_wire::{BlockNumber, PartyId};

use self::connect::Connected;
use self::crowd::{CrowdThread, Pace};
use self::generator::{Generator, Window};
use self::meter::{DueTimes, Meter};
use self::shared::{SUBMIT_TIMEOUT, Shared, lock};
use self::timetable::Timetable;
use crate::bitmap::Bitmap;
use crate::error::resume;
use crate::workload::Workload;
use crate::{Error, Plan, Rate, Schedule};

/// What had been sent at some moment.
pub(crate) enum Sent {
    Below(u64),
    These(Bitmap),
}

/// Dropping it ends the threads, without waiting for them.
pub(crate) struct Load {
    shared: Arc<Shared>,
    generators: Vec<JoinHandle<Result<Option<Schedule>, Error>>>,
    is_crowd: bool,
    reader: Option<JoinHandle<Result<(), Error>>>,
    pub(crate) schedule: Option<Schedule>,
}

impl Load {
    /// Without a `crowd`, `client` sends in bulk.
    pub(crate) fn start(
        plan: &Plan,
        (client, crowd): (&Client, Option<Connected>),
        workload: Workload,
        from: BlockNumber,
        source: Option<PartyId>,
    ) -> Result<Self, Error> {
        let window = Window::new(plan, client.network(), workload.mean_bytes());
        let ((marks, marked), is_crowd) = (mpsc::channel(), crowd.is_some());
        let due_times = match plan.rate {
            _ if is_crowd => DueTimes::WithReceipts,
            Rate::PerSecond(rate) => DueTimes::Scheduled(rate),
            Rate::Max => {
                DueTimes::Marked { chunk_bits: window.chunk_bits(), marked, marks: Vec::new() }
            }
        };
        let started = Instant::now();
        let meter = Meter::new(started, due_times, client.network().shards().len());
        let shared = Arc::new(Shared::new(workload, meter, source));
        let mut load = Self {
            shared: shared.clone(),
            generators: Vec::new(),
            is_crowd,
            reader: None,
            schedule: None,
        };

        let (options, rate, mut waiting) =
            (SubmitOptions::default().timeout(SUBMIT_TIMEOUT), plan.rate, None);
        if let Some(crowd) = crowd {
            let surge = plan.crowd.and_then(|crowd| crowd.surge);
            let pace = match rate {
                Rate::PerSecond(rate) => Pace::Open(Timetable::new(rate, surge, plan.warmup)),
                Rate::Max => Pace::Closed(window),
            };
            for part in crowd.parts {
                let (network, pace) = (client.network().clone(), pace.clone());
                let thread = CrowdThread::new(shared.clone(), network, part, crowd.size, started);
                load.generators.push(spawn("bench-send", move || thread.run(pace))?);
            }
        } else {
            let listening = shared.clone();
            let submitter = client.submitter(options, move |event| listening.note(event))?;
            let generator = Generator { shared: shared.clone(), submitter, started, issued: 0 };
            let generator = spawn("bench-send", move || match rate {
                Rate::PerSecond(rate) => generator.run_open(rate).map(Some),
                Rate::Max => generator.run_closed(window, &marks).map(|()| None),
            })?;
            waiting = (rate == Rate::Max).then(|| generator.thread().clone());
            load.generators.push(generator);
        }
        let client = client.clone();
        load.reader = Some(spawn("bench-read", move || shared.read(&client, from, waiting))?);
        Ok(load)
    }

    /// Gives the error of a thread that has failed.
    pub(crate) fn check(&mut self) -> Result<(), Error> {
        if let Some(reason) = self.shared.refusal.get() {
            return Err(Error::Cluster(format!("the cluster refused a transaction: {reason}")));
        }
        for generator in self.generators.extract_if(.., |thread| thread.is_finished()) {
            self.schedule =
                resume(generator.join())?.into_iter().chain(self.schedule).reduce(Schedule::with);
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

    pub(crate) fn sent_count(&self) -> u64 {
        self.shared.sent.load(Relaxed)
    }

    /// No sequence number from this one on has been sent.
    pub(crate) fn issued(&self) -> u64 {
        self.shared.issued.load(Acquire)
    }

    pub(crate) fn ordered(&self) -> u64 {
        self.shared.ordered.load(Relaxed)
    }

    pub(crate) fn sent(&self) -> Sent {
        match self.is_crowd {
            true => Sent::These(lock(&self.shared.sent_by_crowd).clone()),
            false => Sent::Below(self.issued()),
        }
    }

    pub(crate) fn has_read(&self, sent: &Sent) -> bool {
        let seen = &mut self.meter().record.seen;
        match sent {
            Sent::Below(issued) => seen.first_gap() >= *issued,
            Sent::These(sent) => sent.without(seen).next().is_none(),
        }
    }

    /// The last block that was read.
    pub(crate) fn head(&self) -> Option<BlockNumber> {
        self.meter().record.head.map(|(number, _)| number)
    }

    /// Submits again what was issued and has not been read, as a client must after every
    /// party has lost its memory. A crowd's clients do that by themselves.
    pub(crate) fn resubmit_unread(&self) {
        if self.is_crowd {
            return;
        }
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
        self.generators.iter().for_each(|generator| generator.thread().unpark());
    }

    pub(crate) fn is_sending(&self) -> bool {
        !self.generators.is_empty()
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
        self.shared.is_abandoned.store(true, Relaxed);
        self.shared.is_reading.store(false, Relaxed);
    }
}

fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>, Error> {
    thread::Builder::new().name(name.into()).spawn(work).map_err(Error::cannot("start a thread"))
}
