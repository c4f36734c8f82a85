//! What all of a gateway's tasks have in common.

use std::fmt::Display;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arma_wire::{NodeId, PartyId};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use crate::Error;
use crate::chain::Chain;
use crate::channel::Access;
use crate::link::Dialler;
use crate::seats::Readers;

/// This many refusals are logged freely, and then one a second.
const FREE_REFUSAL_LINES: u64 = 10;

pub(crate) struct Shared {
    pub(crate) party: PartyId,
    pub(crate) gather: Duration,
    pub(crate) connections: u16,
    pub(crate) access: Arc<Access>,
    pub(crate) chain: Chain,
    pub(crate) dialler: Dialler,
    pub(crate) assemblers: Vec<NodeId>,
    pub(crate) others: Vec<arma_wire::Gateway>,
    pub(crate) tls: Option<TlsAcceptor>,
    pub(crate) readers: Readers,
    pub(crate) replays: Semaphore,
    pub(crate) streams: Arc<Semaphore>,
    pub(crate) partial_messages: Arc<Semaphore>,
    pub(crate) stop: Arc<AtomicBool>,
    pub(crate) failure: Mutex<Option<Error>>,
    pub(crate) started_at: Instant,
    pub(crate) refusals: AtomicU64,
    /// In seconds since the start.
    pub(crate) refusal_logged_at: AtomicU64,
}

impl Shared {
    /// Stops the party if the index has failed. The error that is left only ends the caller's task.
    pub(crate) fn or_halt<T>(&self, outcome: Result<T, Error>) -> io::Result<T> {
        outcome.map_err(|error| {
            self.halt(error);
            io::Error::other("the gateway is stopping")
        })
    }

    pub(crate) fn halt(&self, error: Error) {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
        self.stop.store(true, Relaxed);
    }

    pub(crate) fn log_refusal(&self, refused: impl Display, reason: impl Display) {
        let count = self.refusals.fetch_add(1, Relaxed) + 1;
        let second = self.started_at.elapsed().as_secs();
        if self.refusal_logged_at.swap(second, Relaxed) != second || count <= FREE_REFUSAL_LINES {
            tracing::warn!("the gateway refused {refused}: {reason} ({count} so far)");
        }
    }
}
