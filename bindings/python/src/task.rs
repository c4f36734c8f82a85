//! A Rust future that Python can wait for.

use std::os::fd::{AsFd, AsRawFd};
use std::pin::Pin;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use arma_bindings::{Handle, poll_once, wait_until};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyTimeoutError;
use pyo3::prelude::*;

use crate::{Raised, Result};

/// How long a wait goes without a look for Ctrl-C.
const SIGNAL_GAP: Duration = Duration::from_millis(50);

/// A result, still to be made into an object under Python's lock.
type Value = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;

#[pyclass(frozen, module = "arma._native")]
pub(crate) struct Task(Handle<Pin<Box<dyn Future<Output = Result<Value>> + Send>>>);

#[pyclass(frozen, module = "arma._native")]
pub(crate) struct ReadyList(arma_bindings::ReadyList);

impl Task {
    pub(crate) fn new<T>(work: impl Future<Output = Result<T>> + Send + 'static) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let work = async {
            let value = work.await?;
            Ok(Box::new(|python: Python<'_>| value.into_py_any(python)) as Value)
        };
        Self(Handle::new("call", Box::pin(work)))
    }

    fn step(&self, waker: &Waker) -> Poll<Result<Value>> {
        arma_client::Error::catching(|| self.0.with(|work| poll_once(work, waker)))??
    }

    fn block(&self, python: Python<'_>, timeout: Option<f64>) -> PyResult<Value> {
        let limit = timeout.and_then(|it| Duration::try_from_secs_f64(it.max(0.0)).ok());
        let deadline = limit.and_then(|limit| Instant::now().checked_add(limit));
        // To take the lock back can take milliseconds, so it is kept where there is no wait.
        if let Poll::Ready(outcome) = self.step(Waker::noop()) {
            return Ok(outcome?);
        }
        loop {
            let look_at = Instant::now() + SIGNAL_GAP;
            let until = deadline.map_or(look_at, |deadline| deadline.min(look_at));
            let work = std::future::poll_fn(|context| self.step(context.waker()));
            if let Some(outcome) = python.detach(|| wait_until(work, Some(until))) {
                return Ok(outcome?);
            }
            python.check_signals()?;
            if Some(until) == deadline {
                return Err(PyTimeoutError::new_err("nothing came in time; you can wait again"));
            }
        }
    }
}

#[pymethods]
impl Task {
    /// Blocks. However that ends, the task is over.
    #[pyo3(signature = (timeout = None))]
    fn wait(&self, python: Python<'_>, timeout: Option<f64>) -> PyResult<Py<PyAny>> {
        let value = self.block(python, timeout);
        self.cancel();
        value?(python)
    }

    /// Gives the result in a tuple, or else `None`, and puts `token` on `ready` when it is worth asking again.
    fn poll(
        &self,
        python: Python<'_>,
        ready: &ReadyList,
        token: u64,
    ) -> PyResult<Option<(Py<PyAny>,)>> {
        let Poll::Ready(value) = self.step(&ready.0.waker(token)) else { return Ok(None) };
        self.cancel();
        Ok(Some((value?(python)?,)))
    }

    fn cancel(&self) {
        drop(self.0.take());
    }
}

#[pymethods]
impl ReadyList {
    #[new]
    fn new() -> Result<Self> {
        arma_bindings::ReadyList::new().map(Self).map_err(Raised::from)
    }

    fn fileno(&self) -> i32 {
        self.0.as_fd().as_raw_fd()
    }

    fn take(&self) -> Vec<u64> {
        std::iter::from_fn(|| self.0.pop()).collect()
    }
}
