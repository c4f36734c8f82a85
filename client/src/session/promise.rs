//! An outcome that one thread gives once, and any number of threads or tasks wait for.

use std::future::poll_fn;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Poll, Waker};

use crate::Error;
use crate::waiting::lock;

pub(crate) struct Promise<T> {
    outcome: OnceLock<Result<T, Error>>,
    waiting: Mutex<Vec<Waker>>,
}

impl<T: Clone> Promise<T> {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { outcome: OnceLock::new(), waiting: Mutex::default() })
    }

    /// The first outcome stands. The caller wakes `woken` once it holds no lock.
    pub(super) fn keep(&self, outcome: Result<T, Error>, woken: &mut Vec<Waker>) {
        self.outcome.get_or_init(|| outcome);
        woken.append(&mut lock(&self.waiting));
    }

    pub(crate) fn peek(&self) -> Option<&Result<T, Error>> {
        self.outcome.get()
    }

    pub(super) async fn outcome(&self) -> Result<T, Error> {
        poll_fn(|context| {
            let mut waiting = lock(&self.waiting);
            if let Some(outcome) = self.peek() {
                return Poll::Ready(outcome.clone());
            }
            super::enlist(&mut waiting, context.waker());
            Poll::Pending
        })
        .await
    }
}
