//! The receipts of one call, and the lists of them that a flush waits for.
//!
//! Python code often drops a receipt unread. A flush still waits for it, and raises a failure that nobody was told of.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Wake, Waker};

use arma_bindings::{Code, Failure, Handle, Receipt};
use event_listener::Event;
use pyo3::prelude::*;

use crate::Result;
use crate::ledger::Position;
use crate::task::Task;

/// The failure that the application has been given, if any. A session fails once, so all its receipts share one.
#[derive(Clone, Default)]
pub(crate) struct Told(Arc<OnceLock<Failure>>);

#[derive(Clone)]
#[pyclass(frozen, module = "arma._native")]
pub(crate) struct Receipts(Arc<Shared>);

struct Shared {
    numbers: Vec<Option<u64>>,
    progress: Handle<Progress>,
    settling: Arc<Settling>,
    told: Told,
}

#[derive(Default)]
struct Progress {
    waiting: VecDeque<Receipt>,
    positions: Vec<Option<Position>>,
    failure: Option<Failure>,
}

/// A receipt has one waker, and there may be several waiters.
#[derive(Default)]
struct Settling(Event);

/// Oldest first.
#[derive(Clone)]
pub(crate) struct Unsettled(Arc<Handle<Lists>>);

#[derive(Default)]
struct Lists {
    waiting: VecDeque<Receipts>,
    failed: Vec<Receipts>,
}

impl Told {
    fn tell(&self, failure: &Failure) {
        self.0.get_or_init(|| failure.clone());
    }

    pub(crate) fn failure(&self) -> Option<Failure> {
        self.0.get().cloned()
    }

    /// For an error of a session's own call, which may be the one that its receipts have too.
    pub(crate) fn tell_if_final(&self, failure: &Failure) {
        if matches!(failure.code, Code::Fenced | Code::TimedOut | Code::SessionEnded) {
            self.tell(failure);
        }
    }
}

impl Wake for Settling {
    fn wake(self: Arc<Self>) {
        self.0.notify(usize::MAX);
    }
}

impl Receipts {
    pub(crate) fn new(receipts: Vec<Receipt>, told: Told) -> Self {
        let numbers = receipts.iter().map(Receipt::number).collect();
        let progress = Progress { waiting: receipts.into(), ..Progress::default() };
        let progress = Handle::new("client", progress);
        Self(Arc::new(Shared { numbers, progress, settling: Arc::default(), told }))
    }

    fn is_untold(&self) -> bool {
        self.0.told.0.get().is_none()
    }

    /// Ready once each has an outcome, with the first failure.
    fn poll(&self) -> Result<Poll<Option<Failure>>> {
        let waker = Waker::from(self.0.settling.clone());
        Ok(self.0.progress.with(|progress| {
            while let Some(receipt) = progress.waiting.front_mut() {
                match std::task::ready!(receipt.poll(&waker)) {
                    Ok(position) => progress.positions.push(position.map(Position)),
                    Err(failure) => drop(progress.failure.get_or_insert(failure)),
                }
                progress.waiting.pop_front();
            }
            Poll::Ready(progress.failure.clone())
        })?)
    }

    async fn settled(&self) -> Result<Option<Failure>> {
        // The first look comes before any lock that a forked child could find taken.
        let mut settling = None;
        loop {
            if let Poll::Ready(failure) = self.poll()? {
                return Ok(failure);
            }
            match settling.take() {
                Some(settling) => {
                    self.0
                        .progress
                        .during(async {
                            settling.await;
                            Ok(())
                        })
                        .await?
                }
                None => settling = Some(self.0.settling.0.listen()),
            }
        }
    }
}

#[pymethods]
impl Receipts {
    fn __len__(&self) -> usize {
        self.0.numbers.len()
    }

    fn numbers(&self) -> Vec<Option<u64>> {
        self.0.numbers.clone()
    }

    fn ordered(&self) -> Task {
        let receipts = self.clone();
        Task::new(async move {
            if let Some(failure) = receipts.settled().await? {
                receipts.0.told.tell(&failure);
                return Err(failure.into());
            }
            Ok(receipts.0.progress.with(|progress| progress.positions.clone())?)
        })
    }
}

impl Unsettled {
    pub(crate) fn new(what: &'static str) -> Self {
        Self(Arc::new(Handle::new(what, Lists::default())))
    }

    /// Also forgets those that need no more watching.
    pub(crate) fn add(&self, receipts: &Receipts) {
        drop(self.0.with(|lists| {
            while let Some(Ok(Poll::Ready(failure))) = lists.waiting.front().map(Receipts::poll) {
                let first = lists.waiting.pop_front();
                lists.failed.extend(first.filter(|it| failure.is_some() && it.is_untold()));
            }
            lists.waiting.push_back(receipts.clone());
        }));
    }

    /// Waits for all that was sent before it.
    pub(crate) async fn flush(self) -> Result<()> {
        let all = self.0.with(|it| Vec::from_iter(it.failed.iter().chain(&it.waiting).cloned()))?;
        let mut failed = Vec::new();
        for receipts in all {
            let failure =
                self.0.during(async { receipts.settled().await.map_err(|it| it.failure) });
            failed.extend(failure.await?.map(|failure| (receipts.clone(), failure)));
        }
        // Other failures are for the next flush.
        failed.retain(|(receipts, _)| receipts.is_untold());
        let Some((_, first)) = failed.first() else { return Ok(()) };
        failed
            .iter()
            .filter(|(_, failure)| failure == first)
            .for_each(|(receipts, _)| receipts.0.told.tell(first));
        self.0.with(|it| it.failed.retain(Receipts::is_untold))?;
        Err(first.clone().into())
    }

    /// Closes it, and with it the receipts that still wait. That lets the client's threads end.
    pub(crate) fn abandon(&self) {
        let waiting = self.0.take().into_iter().flat_map(|lists| lists.waiting);
        waiting
            .filter(|it| matches!(it.poll(), Ok(Poll::Pending)))
            .for_each(|it| drop(it.0.progress.take()));
    }

    pub(crate) fn close(&self) {
        drop(self.0.take());
    }
}
