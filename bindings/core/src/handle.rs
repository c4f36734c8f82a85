//! A value that any thread may close at any time, and that stays with the process that made it.

use std::future::poll_fn;
use std::sync::{Mutex, PoisonError};
use std::task::{Poll, Waker};

use event_listener::Event;
use futures_lite::FutureExt;

use crate::{Code, Failure, Result};

pub struct Handle<T> {
    /// What errors call it.
    what: &'static str,
    process: u32,
    value: Mutex<Option<T>>,
    closing: Event,
}

impl<T> Handle<T> {
    pub fn new(what: &'static str, value: T) -> Self {
        let (process, value) = (std::process::id(), Mutex::new(Some(value)));
        Self { what, process, value, closing: Event::new() }
    }

    /// `work` runs under the handle's lock, so it must not wait.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> Result<R> {
        self.with_slot(|slot| slot.as_mut().map(work))
    }

    /// Closes it, which ends every wait on it.
    pub fn take(&self) -> Result<T> {
        let value = self.with_slot(Option::take)?;
        self.closing.notify(usize::MAX);
        Ok(value)
    }

    /// Polls the value until it is ready, or the handle is closed.
    pub async fn until<R>(
        &self,
        mut poll: impl FnMut(&mut T, &Waker) -> Poll<Result<R>>,
    ) -> Result<R> {
        self.during(poll_fn(|context| self.with(|value| poll(value, context.waker()))?)).await
    }

    /// Gives up on `work` when the handle is closed.
    pub async fn during<R>(&self, work: impl Future<Output = Result<R>>) -> Result<R> {
        let closed = async {
            let closing = self.closing.listen();
            self.with(|_| ())?;
            closing.await;
            Err(Failure::closed(self.what))
        };
        work.or(closed).await
    }

    fn with_slot<R>(&self, work: impl FnOnce(&mut Option<T>) -> Option<R>) -> Result<R> {
        if self.process != std::process::id() {
            let advice = "whose threads a fork does not copy; open a new client in the child";
            let text = format!("the {} belongs to the parent process, {advice}", self.what);
            return Err(Failure::new(Code::Forked, text));
        }
        let mut slot = self.value.lock().unwrap_or_else(PoisonError::into_inner);
        work(&mut slot).ok_or_else(|| Failure::closed(self.what))
    }
}

impl<T> Drop for Handle<T> {
    /// In a child, dropping the value could wait for a lock that one of the parent's threads held.
    fn drop(&mut self) {
        if self.process != std::process::id() {
            std::mem::forget(self.value.get_mut().unwrap_or_else(PoisonError::into_inner).take());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::sync::Arc;

    use super::*;
    use crate::{ReadyList, poll_once};

    #[test]
    fn closing_wakes_and_ends_a_wait() {
        let (handle, ready) =
            (Handle::new("reader", ()), ReadyList::new().expect("it has sockets"));
        let mut waiting = pin!(handle.until::<()>(|(), _| Poll::Pending));
        assert_eq!(poll_once(&mut waiting, &ready.waker(7)), Poll::Pending);
        assert_eq!(handle.take(), Ok(()));
        assert_eq!(ready.pop(), Some(7));
        let closed = Failure::closed("reader");
        assert_eq!(poll_once(waiting, Waker::noop()), Poll::Ready(Err(closed.clone())));
        assert_eq!(handle.take(), Err(closed));
    }

    #[test]
    fn another_process_neither_uses_nor_drops_the_value() {
        let value = Arc::new(());
        let mut handle = Handle::new("client", value.clone());
        handle.process += 1;
        assert_eq!(handle.with(|_| ()).map_err(|it| it.code), Err(Code::Forked));
        drop(handle);
        assert_eq!(Arc::strong_count(&value), 2);
    }
}
