//! A client, and its sessions and readers.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arma_bindings::{Blocks, Failure, Handle, Outlet, ReadPlan, Receipt};
use arma_client::SubmitOptions;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyBytes, PyMemoryView};

use crate::ledger::{Block, Position};
use crate::receipts::{Receipts, Told, Unsettled};
use crate::task::Task;
use crate::{Raised, Result};

#[derive(Clone)]
#[pyclass(frozen, module = "arma._native")]
pub(crate) struct Connection {
    core: Arc<arma_bindings::Connection>,
    /// Those of its sessions too.
    unsettled: Unsettled,
}

#[pyclass(frozen, module = "arma._native")]
pub(crate) struct Session {
    connection: Connection,
    handle: Arc<Handle<arma_client::Session>>,
    unsettled: Unsettled,
    told: Told,
}

#[pyclass(frozen, module = "arma._native")]
pub(crate) struct Reader(Arc<Handle<Blocks>>);

/// One call's payloads under way. Those that were sent get watched, however the call ends.
struct Sending {
    receipts: Vec<Receipt>,
    watchers: Vec<Unsettled>,
    told: Told,
}

impl Sending {
    fn finish(&mut self) -> Receipts {
        let receipts = Receipts::new(std::mem::take(&mut self.receipts), self.told.clone());
        self.watchers.drain(..).for_each(|watcher| watcher.add(&receipts));
        receipts
    }

    fn start(
        outlet: Outlet,
        payloads: &Bound<'_, PyAny>,
        watchers: Vec<Unsettled>,
        told: Told,
    ) -> PyResult<Task> {
        if payloads.is_instance_of::<PyBytes>() {
            return Err(PyTypeError::new_err("send_all takes a list of payloads; send takes one"));
        }
        let payloads =
            payloads.try_iter()?.map(|it| bytes_of(&it?)).collect::<PyResult<Vec<_>>>()?;
        Ok(Task::new(async move {
            let mut sending = Self { receipts: Vec::with_capacity(payloads.len()), watchers, told };
            let outcome =
                outlet.send(payloads.iter().map(as_slice), |it| sending.receipts.extend(it)).await;
            let Err(mut failure) = outcome else { return Ok(sending.finish()) };
            sending.told.tell_if_final(&failure);
            let sent = sending.receipts.len();
            if payloads.len() > 1 {
                failure.text +=
                    &format!("; the {sent} before it in the list were sent, and no others");
            }
            Err(Raised { failure, sent })
        }))
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        if !self.receipts.is_empty() {
            self.finish();
        }
    }
}

fn as_slice(bytes: &PyBackedBytes) -> &[u8] {
    bytes
}

fn bytes_of(payload: &Bound<'_, PyAny>) -> PyResult<PyBackedBytes> {
    if let Ok(bytes) = payload.cast::<PyBytes>() {
        return Ok(bytes.clone().into());
    }
    match PyMemoryView::from(payload) {
        Ok(view) => Ok(view.call_method0("tobytes")?.cast_into::<PyBytes>()?.into()),
        Err(_) => {
            let kind = payload.get_type().name()?;
            Err(PyTypeError::new_err(format!("a payload must be bytes, not {kind}")))
        }
    }
}

fn seconds(seconds: f64) -> Result<Duration> {
    if seconds.is_nan() || seconds <= 0.0 {
        return Err(
            Failure::bad_argument(format!("a timeout must be positive, not {seconds}")).into()
        );
    }
    Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}

#[pymethods]
impl Connection {
    #[new]
    fn new(
        folder: PathBuf,
        key_file: Option<PathBuf>,
        timeout: Option<f64>,
        memory_bytes: Option<usize>,
    ) -> Result<Self> {
        let mut options =
            SubmitOptions::default().timeout(seconds(timeout.unwrap_or(f64::INFINITY))?);
        if let Some(memory_bytes) = memory_bytes {
            options = options.memory_bytes(memory_bytes);
        }
        let core = arma_bindings::Connection::open(&folder, key_file.as_deref(), options)?;
        Ok(Self { core, unsettled: Unsettled::new("client") })
    }

    fn send(&self, payloads: &Bound<'_, PyAny>) -> PyResult<Task> {
        let watchers = vec![self.unsettled.clone()];
        Sending::start(Outlet::Plain(self.core.clone()), payloads, watchers, Told::default())
    }

    fn flush(&self) -> Task {
        Task::new(self.unsettled.clone().flush())
    }

    fn settle(&self) -> Task {
        self.flush()
    }

    /// It may be called again, and does nothing in a forked child.
    fn close(&self) {
        drop(self.core.close());
        self.unsettled.abandon();
    }

    fn open_session(&self, name: String) -> Task {
        let connection = self.clone();
        Task::new(async move {
            let handle = connection.core.open_session(&name).await?;
            let (unsettled, told) = (Unsettled::new("session"), Told::default());
            Ok(Session { connection, handle, unsettled, told })
        })
    }

    fn open_reader(
        &self,
        place: (Option<u64>, Option<String>, Option<i64>),
        follow: bool,
        or_oldest: bool,
        prefer: Option<u16>,
        shards: Vec<u16>,
    ) -> Result<Task> {
        let (start, after, since_ns) = place;
        let plan = ReadPlan::at(start, after.as_deref(), since_ns)?;
        let (plan, core) = (plan.with(follow, or_oldest, prefer, &shards), self.core.clone());
        Ok(Task::new(async move { Ok(Reader(core.open_reader(plan).await?)) }))
    }

    fn status(&self, timeout: f64) -> Result<Task> {
        let (timeout, core) = (seconds(timeout)?, self.core.clone());
        Ok(Task::new(async move {
            let status = core.ask(move |client| client.status(timeout)).await?;
            let parties =
                Vec::from_iter(status.parties.into_iter().map(|party| match party.answer {
                    Ok(it) => {
                        (party.id.0, it.voting, it.first_block.0, it.block.0, it.transactions, None)
                    }
                    Err(error) => (party.id.0, false, 0, 0, 0, Some(error)),
                }));
            let terms = Vec::from_iter(status.terms.iter().map(|term| term.0));
            Ok((status.config.0, status.faults_tolerated, parties, terms))
        }))
    }

    fn list_sessions(&self, timeout: f64) -> Result<Task> {
        let (timeout, core) = (seconds(timeout)?, self.core.clone());
        Ok(Task::new(async move {
            let sessions = core.ask(move |client| client.list_sessions(timeout)).await?;
            Ok(Vec::from_iter(sessions.into_iter().map(|it| (it.name, it.shard, it.last))))
        }))
    }

    fn prove(&self, position: &Position) -> Task {
        let (position, core) = (position.0, self.core.clone());
        Task::new(async move { Ok(core.ask(move |it| it.prove(position)).await?.to_string()) })
    }
}

#[pymethods]
impl Session {
    fn last(&self) -> Result<u64> {
        Ok(self.handle.with(|session| session.last())?)
    }

    fn send(&self, payloads: &Bound<'_, PyAny>) -> PyResult<Task> {
        let watchers = vec![self.unsettled.clone(), self.connection.unsettled.clone()];
        Sending::start(Outlet::Session(self.handle.clone()), payloads, watchers, self.told.clone())
    }

    /// A session that has failed says so each time.
    fn flush(&self) -> Result<Task> {
        self.last()?;
        let (unsettled, told) = (self.unsettled.clone(), self.told.clone());
        Ok(Task::new(async move {
            unsettled.flush().await?;
            told.failure().map_or(Ok(()), |failure| Err(failure.into()))
        }))
    }

    /// For a close: raises only a failure that is news.
    fn settle(&self) -> Result<Task> {
        self.last()?;
        Ok(Task::new(self.unsettled.clone().flush()))
    }

    /// Like the connection's.
    fn close(&self) {
        drop(self.handle.take());
        self.unsettled.close();
    }

    fn end(&self) -> Task {
        let (core, handle, told) =
            (self.connection.core.clone(), self.handle.clone(), self.told.clone());
        Task::new(async move {
            Ok(core.end_session(&handle).await.inspect_err(|it| told.tell_if_final(it))?)
        })
    }
}

#[pymethods]
impl Reader {
    fn next(&self) -> Task {
        let blocks = self.0.clone();
        Task::new(async move { Ok(blocks.next().await?.map(Block)) })
    }

    fn cursor(&self) -> Result<u64> {
        Ok(self.0.cursor()?)
    }

    /// Like the connection's.
    fn close(&self) {
        drop(self.0.take());
    }
}
