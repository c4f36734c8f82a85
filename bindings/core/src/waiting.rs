//! Between futures and threads: a thread that waits for a future, and a future that waits for a thread.

use std::cell::OnceCell;
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

use arma_client::Error;
use event_listener::Event;

use crate::{Failure, Result};

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// For a future that keeps its state elsewhere, and leaves `waker` there.
pub fn poll_once<T>(future: impl Future<Output = T>, waker: &Waker) -> Poll<T> {
    pin!(future).poll(&mut Context::from_waker(waker))
}

/// Polls at least once. With no deadline it waits for good.
pub fn wait_until<T>(future: impl Future<Output = T>, deadline: Option<Instant>) -> Option<T> {
    let fresh = || Waker::from(Arc::new(Unpark(thread::current())));
    thread_local!(static WAKER: OnceCell<Waker> = const { OnceCell::new() });
    // A handler of `exit` runs after the thread's own values are gone.
    let waker =
        WAKER.try_with(|waker| waker.get_or_init(fresh).clone()).unwrap_or_else(|_| fresh());
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = poll_once(&mut future, &waker) {
            return Some(output);
        }
        match deadline {
            Some(deadline) => {
                thread::park_timeout(deadline.checked_duration_since(Instant::now())?)
            }
            None => thread::park(),
        }
    }
}

/// Makes a call that blocks into a future. If the future is dropped, the call still runs to its end.
pub async fn on_thread<T: Send + 'static>(
    call: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let ((sender, receiver), done) = (mpsc::channel(), Event::new());
    let listener = done.listen();
    let run = move || {
        drop(sender.send(Error::catching(call).unwrap_or_else(|error| Err(error.into()))));
        done.notify(1);
    };
    thread::Builder::new().name("arma-call".into()).spawn(run).map_err(Failure::system)?;
    listener.await;
    receiver.recv().expect("the thread sends before it notifies")
}
