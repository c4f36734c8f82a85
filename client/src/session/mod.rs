//! Sessions: payloads that are ordered as they were sent, each exactly once.
//!
//! Callers put payloads in their session's `queue`. One thread serves all `flows`: it cuts and signs
//! runs as the network has room, and sends each as a frame of a submitter's driver. A `flow` opens,
//! closes and finds that it is fenced by what F+1 parties say of its mark.

mod flow;
mod flows;
mod listing;
mod promise;
mod queue;

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};
use std::time::Instant;

use arma_wire::{Network, RunHead};

pub(crate) use self::flows::Flows;
pub use self::listing::SessionInfo;
#[cfg(feature = "internals")]
pub(crate) use self::promise::Promise;
pub(crate) use self::queue::Stake;
use crate::poller::Poller;
use crate::submit::Driver;
use crate::waiting::{block_on, lock};
use crate::{Client, Error, Position, SubmitOptions};

/// Opens sessions, which all share its one thread and its connections.
///
/// It keeps working while a clone, a [`Session`] or a [`SessionReceipt`] lives, and then abandons
/// what is not yet ordered. The `_async` methods work on any runtime.
///
/// ```no_run
/// # use arma_client::{Client, SubmitOptions};
/// let sessions = Client::open("net/client")?.sessions(SubmitOptions::default())?;
/// let orders = sessions.open("orders")?;
/// println!("the ledger has the first {} orders", orders.last());
/// orders.send(b"sell 10")?;
/// println!("cancelled at {:?}", orders.send(b"cancel")?.ordered()?);
/// # Ok::<(), arma_client::Error>(())
/// ```
#[derive(Clone)]
pub struct Sessions(Arc<Owner>);

/// A named flow of payloads under one key. They are numbered from 1, and the ledger has them in that
/// order, with no gap and no repeat. Dropping it leaves the session open, to be opened again.
pub struct Session {
    sessions: Sessions,
    handle: u64,
}

/// What becomes of one payload of a session. Dropping it does not withdraw the payload.
pub struct SessionReceipt {
    _sessions: Sessions,
    stake: Stake,
}

/// Ends the thread when it is dropped.
struct Owner(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    thread: mio::Waker,
    memory_bytes: usize,
}

struct State {
    flows: Flows,
    waiting_for_room: Vec<Waker>,
    /// The thread has been woken, and has not had its turn yet.
    is_called: bool,
    is_abandoned: bool,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.call(|state| state.is_abandoned = true);
    }
}

impl Client {
    /// Starts the thread that serves sessions. The network must be signed, and not for Fabric.
    pub fn sessions(&self, options: SubmitOptions) -> Result<Sessions, Error> {
        let (poller, memory_bytes) = (Poller::new()?, options.memory_bytes);
        let (flows, driver) = Flows::new(self, options, poller.links(self, 0, 0))?;
        let state =
            State { flows, waiting_for_room: Vec::new(), is_called: false, is_abandoned: false };
        let shared =
            Arc::new(Shared { state: Mutex::new(state), thread: poller.waker()?, memory_bytes });
        let serving = shared.clone();
        let serve = move || {
            if let Err(error) = Error::catching(|| serving.serve(driver, poller)).flatten() {
                serving.with_turn(|flows| flows.fail(&error));
            }
        };
        std::thread::Builder::new()
            .name("arma-sessions".into())
            .spawn(serve)
            .map_err(Error::system)?;
        Ok(Sessions(Arc::new(Owner(shared))))
    }
}

impl Shared {
    fn serve(&self, mut driver: Driver, mut poller: Poller) -> Result<(), Error> {
        while !lock(&self.state).is_abandoned {
            let now = Instant::now();
            driver.receive(now, Waker::noop())?;
            let sleep = self.with_turn(|flows| flows.turn(&mut driver, now));
            let sleep = sleep.min(driver.send(now)?);
            // The call that came with the end may have been taken by this very turn.
            if !lock(&self.state).is_abandoned {
                poller.wait_for(&mut driver.links, sleep)?;
            }
        }
        Ok(())
    }

    /// A waker may run its task at once, so the lock is let go first.
    fn with_turn<T>(&self, turn: impl FnOnce(&mut Flows) -> T) -> T {
        let mut state = lock(&self.state);
        state.is_called = false;
        let (cost_bytes, result) = (state.flows.cost_bytes, turn(&mut state.flows));
        let mut woken = std::mem::take(&mut state.flows.woken);
        if state.flows.cost_bytes < cost_bytes {
            woken.append(&mut state.waiting_for_room);
        }
        drop(state);
        woken.into_iter().for_each(Waker::wake);
        result
    }

    /// Makes a change that the thread must see.
    fn call<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *lock(&self.state);
        self.wake(state);
        change(state)
    }

    fn wake(&self, state: &mut State) {
        if !std::mem::replace(&mut state.is_called, true) {
            // It fails only once the thread has ended, which has failed every session.
            drop(self.thread.wake());
        }
    }
}

impl Sessions {
    /// Opens the session of this name, and makes it if need be. That fences its earlier holder:
    /// nothing more of that one's is ordered, and [`Session::last`] says how far it got.
    pub fn open(&self, name: &str) -> Result<Session, Error> {
        block_on(self.open_async(name))
    }

    /// Like [`Self::open`]. If the future is dropped, the earlier holder may be fenced all the same.
    pub async fn open_async(&self, name: &str) -> Result<Session, Error> {
        let (handle, opened) = self.0.0.call(|state| state.flows.open(name))?;
        let session = Session { sessions: self.clone(), handle };
        opened.outcome().await.map(|_| session)
    }

    /// Whether it has failed for good, so that only a new one can open a session.
    pub fn has_failed(&self) -> bool {
        lock(&self.0.0.state).flows.failure.is_some()
    }
}

impl Session {
    /// The number of its last payload, or 0. Right after opening, the ledger has exactly those up to it.
    pub fn last(&self) -> u64 {
        lock(&self.shared().state).flows.last_of(self.handle).0
    }

    /// Gives the payload the next number, and sends it. It waits only while memory is full.
    ///
    /// After [`Error::Refused`] the payload has no number, and the session goes on. After any other
    /// error, open the session again to learn how far it got. [`Error::TimedOut`] and
    /// [`Error::Rejected`] end the whole [`Sessions`], so that takes a new one.
    pub fn send(&self, payload: &[u8]) -> Result<SessionReceipt, Error> {
        block_on(self.send_async(payload))
    }

    /// Like [`Self::send`]. If the future is dropped unfinished, nothing was sent.
    pub async fn send_async(&self, payload: &[u8]) -> Result<SessionReceipt, Error> {
        let shared = self.shared();
        poll_fn(|context| {
            let state = &mut *lock(&shared.state);
            if state.flows.cost_bytes >= shared.memory_bytes.max(1) {
                enlist(&mut state.waiting_for_room, context.waker());
                return Poll::Pending;
            }
            let write = |room: &mut [u8]| room.copy_from_slice(payload);
            let (stake, is_first) = state.flows.push(self.handle, payload.len(), write)?;
            if is_first {
                shared.wake(state);
            }
            Poll::Ready(Ok(SessionReceipt { _sessions: self.sessions.clone(), stake }))
        })
        .await
    }

    /// Waits until all that was sent is ordered, and then ends the session and frees its place.
    /// A later session of this name starts at 1 again.
    pub fn close(self) -> Result<(), Error> {
        block_on(self.close_async())
    }

    /// Like [`Self::close`].
    pub async fn close_async(self) -> Result<(), Error> {
        self.shared().call(|state| state.flows.close(self.handle)).outcome().await
    }

    fn shared(&self) -> &Shared {
        &self.sessions.0.0
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.shared().call(|state| state.flows.let_go(self.handle));
    }
}

impl SessionReceipt {
    /// The payload's number in its session.
    pub fn number(&self) -> u64 {
        self.stake.number
    }

    /// Waits until the payload is ordered, as all before it then are, and gives its position.
    /// There is none if the receipts stayed away until it had left the duplicate window.
    ///
    /// After an error it may be ordered or not. Opening the session again tells which.
    pub fn ordered(&self) -> Result<Option<Position>, Error> {
        block_on(self.ordered_async())
    }

    /// Like [`Self::ordered`].
    pub async fn ordered_async(&self) -> Result<Option<Position>, Error> {
        Ok(self.stake.position_after(self.stake.fate.outcome().await?))
    }
}

/// The longest payload of a session on this network.
#[cfg(feature = "internals")]
pub fn longest_session_payload(network: &Network) -> usize {
    run_room_bytes(network).saturating_sub(arma_wire::Transactions::size_of_one(0))
}

/// What a run may hold besides its head, by [`arma_wire::Transactions::size_bytes`].
fn run_room_bytes(network: &Network) -> usize {
    network.config().limits.transaction_size.bytes().saturating_sub(RunHead::MAX_BYTES)
}

fn check_network(network: &Network) -> Result<(), Error> {
    match network.takes_sessions() {
        true => Ok(()),
        false if network.config().fabric.is_some() => {
            Err(Error::NoSessions("it is a Fabric network"))
        }
        false => Err(Error::NoSessions("its clients do not sign")),
    }
}

fn enlist(waiting: &mut Vec<Waker>, waker: &Waker) {
    if !waiting.iter().any(|known| known.will_wake(waker)) {
        waiting.push(waker.clone());
    }
}
