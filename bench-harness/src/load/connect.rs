//! Connects all of a crowd's clients at once, before the load starts.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arma_client::{Client, Event, Position, Refusal, SubmitOptions, SubmitterGroup};

use super::shared::{SUBMIT_TIMEOUT, lock};
use crate::error::resume;
use crate::{Error, usage};

/// A crowd has a thread for this many of the host's CPUs, and at least two. A lone one that shares
/// its CPU with the parties gets too little of it.
const CPUS_PER_THREAD: usize = 8;
/// How long no further client may get its links.
const PATIENCE: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_millis(20);

/// What a thread's clients have been told since it last looked.
#[derive(Default)]
pub(super) struct Heard {
    pub(super) accepted: Vec<u64>,
    /// Each with when its client learnt the position.
    pub(super) ordered: Vec<(u64, Option<Position>, Instant)>,
    pub(super) refusal: Option<Refusal>,
}

/// The clients of one thread: `count` of them, from number `first` on.
pub(super) struct Part {
    pub(super) first: u64,
    pub(super) count: usize,
    pub(super) group: SubmitterGroup,
    pub(super) heard: Arc<Mutex<Heard>>,
}

pub(crate) struct Connected {
    pub(super) parts: Vec<Part>,
    pub(super) size: u64,
    pub(crate) took: Duration,
}

/// `watch` hears how many clients have their links.
pub(crate) fn connect(
    clients: &[Client],
    has_sessions: bool,
    mut watch: impl FnMut(usize) -> Result<(), Error>,
) -> Result<Connected, Error> {
    let each = clients.len().div_ceil(usage::cpus().div_ceil(CPUS_PER_THREAD).max(2));
    let (began, linked, is_cancelled) =
        (Instant::now(), &AtomicUsize::new(0), &AtomicBool::new(false));
    let parts = std::thread::scope(|scope| {
        let start = |(first, clients)| {
            scope.spawn(move || Part::connect(first, clients, has_sessions, linked, is_cancelled))
        };
        let threads = Vec::from_iter((0..).step_by(each).zip(clients.chunks(each)).map(start));
        while !threads.iter().all(|thread| thread.is_finished()) {
            watch(linked.load(Relaxed)).inspect_err(|_| is_cancelled.store(true, Relaxed))?;
            std::thread::sleep(TICK);
        }
        threads.into_iter().map(|thread| resume(thread.join())).collect::<Result<_, _>>()
    })?;
    Ok(Connected { parts, size: clients.len() as u64, took: began.elapsed() })
}

impl Part {
    fn connect(
        first: u64,
        clients: &[Client],
        has_sessions: bool,
        linked: &AtomicUsize,
        is_cancelled: &AtomicBool,
    ) -> Result<Self, Error> {
        let (mut group, heard) = (SubmitterGroup::new()?, Arc::<Mutex<Heard>>::default());
        let options = SubmitOptions::default().until_ordered(true).timeout(SUBMIT_TIMEOUT);
        for (number, client) in (first..).zip(clients) {
            let session = has_sessions.then(|| format!("bench-{number}"));
            let heard = heard.clone();
            group.add(client, options.clone(), session.as_deref(), move |event| {
                lock(&heard).note(event)
            })?;
        }
        for member in 0..clients.len() {
            let began = Instant::now();
            while !group.is_linked(member) && !is_cancelled.load(Relaxed) {
                if began.elapsed() > PATIENCE {
                    let number = first + member as u64 + 1;
                    return Err(Error::Cluster(format!(
                        "client {number} could not connect within {PATIENCE:?}; the parties' logs say why, \
                         and links.connections or their limit on open files may be too low"
                    )));
                }
                group.turn(TICK)?;
            }
            linked.fetch_add(1, Relaxed);
        }
        Ok(Self { first, count: clients.len(), group, heard })
    }
}

impl Heard {
    fn note(&mut self, event: Event<'_>) {
        match event {
            Event::Accepted(tickets) => self.accepted.extend(tickets),
            Event::Ordered { ticket, position, .. } => {
                // Neighbours in the ledger come in one receipt, and share a reading of the clock.
                let follows = |(_, last, _): &&(u64, Option<Position>, Instant)| {
                    last.map(|it| Position { index: it.index + 1, ..it }) == position
                };
                let heard_at =
                    self.ordered.last().filter(follows).map_or_else(Instant::now, |it| it.2);
                self.ordered.push((ticket, position, heard_at))
            }
            Event::Refused { reason, .. } => self.refusal = Some(reason),
            _ => {}
        }
    }
}
