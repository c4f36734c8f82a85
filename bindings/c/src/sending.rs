//! Sessions, and sending in batches.

use std::ffi::{c_char, c_int, c_void};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use arma_bindings::{Code, Failure, Handle, Outlet, Result, poll_once, wait_until};

use crate::ClientHandle;
use crate::boundary::{array, call, check_array, deadline, finish, out, text};
use crate::client::Client;
use crate::table::Table;

pub(crate) static SESSIONS: Table<Session> = Table::new("session");

pub(crate) struct Session {
    pub(crate) client: Arc<Client>,
    session: Arc<Handle<arma_client::Session>>,
}

/// A named flow of payloads. They are numbered from 1, and the ledger has them in that order, each once.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct SessionHandle {
    id: u64,
}

/// One transaction to send. Its bytes are copied.
#[repr(C)]
pub struct Payload {
    data: *const c_void,
    size: usize,
    /// Yours to choose. Its completion has it too.
    tag: u64,
}

/// Opens the session of this name, or makes it. That fences its earlier holder. It waits for the network.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_session_open(
    client: ClientHandle,
    name: *const c_char,
    session: *mut SessionHandle,
) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        let (name, handle) = unsafe { (text(name, "name")?, out(session, "session")?) };
        let client = client.get()?;
        let session = finish(client.connection.open_session(name))?;
        handle.write(SessionHandle { id: SESSIONS.insert(Arc::new(Session { client, session })) });
        Ok(())
    })
}

/// The number of its last payload, or 0. Right after opening, the ledger has exactly those up to it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_session_last(session: SessionHandle, last: *mut u64) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        unsafe { out(last, "last") }?
            .write(SESSIONS.get(session.id)?.session.with(|it| it.last())?);
        Ok(())
    })
}

/// Gives the payloads the next numbers, and sends them. It waits only while the client's memory is full.
///
/// It stops at the first that fails, or gives ARMA_AGAIN after `timeout_ms`. `sent` says how many were sent
/// before that, and may be null. After ARMA_AGAIN, ARMA_OVERSIZED or ARMA_REFUSED the session goes on. After any
/// other failure, also of a completion, open it again to learn how far it got.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_session_send(
    session: SessionHandle,
    payloads: *const Payload,
    count: usize,
    timeout_ms: c_int,
    sent: *mut usize,
) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        let batch = unsafe { Batch::new(payloads, count, sent) }?;
        let Session { client, session: handle } = &*SESSIONS.get(session.id)?;
        batch.send(client, &Outlet::Session(handle.clone()), Some(session.id), timeout_ms)
    })
}

/// Closes the handle. What was sent goes on, and the session can be opened again.
#[unsafe(no_mangle)]
pub extern "C" fn arma_session_close(session: SessionHandle) -> Code {
    call(|| SESSIONS.remove(session.id)?.session.take().map(drop))
}

/// Closes the handle, waits until all that was sent is ordered, and then ends the session in the network.
/// That frees its place there, and a later session of this name starts at 1 again.
#[unsafe(no_mangle)]
pub extern "C" fn arma_session_end(session: SessionHandle) -> Code {
    call(|| {
        let Session { client, session } = &*SESSIONS.remove(session.id)?;
        finish(client.connection.end_session(session))
    })
}

/// Sends plain transactions, with the arguments of `arma_session_send`. They may be ordered in any order, and
/// one key's equal payloads are one transaction. If the folder's config does not list the key, it first waits to ask the network.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_send(
    client: ClientHandle,
    payloads: *const Payload,
    count: usize,
    timeout_ms: c_int,
    sent: *mut usize,
) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        let batch = unsafe { Batch::new(payloads, count, sent) }?;
        let client = client.get()?;
        finish(client.connection.sender())?;
        batch.send(&client, &Outlet::Plain(client.connection.clone()), None, timeout_ms)
    })
}

/// Payloads whose pointers have been checked.
struct Batch<'a> {
    payloads: &'a [Payload],
    sent: Option<&'a mut usize>,
}

impl Batch<'_> {
    unsafe fn new(payloads: *const Payload, count: usize, sent: *mut usize) -> Result<Self> {
        // SAFETY: the caller's promise is passed on.
        let sent = (!sent.is_null()).then(|| unsafe { out(sent, "sent") }).transpose()?;
        let sent = sent.map(|sent| sent.write(0));
        // SAFETY: the same.
        let payloads = unsafe { array(payloads, count, "payloads") }?;
        payloads.iter().try_for_each(|it| check_array(it.data.cast::<u8>(), it.size, "data"))?;
        Ok(Self { payloads, sent })
    }

    fn send(
        self,
        client: &Client,
        outlet: &Outlet,
        session: Option<u64>,
        timeout_ms: c_int,
    ) -> Result<()> {
        // SAFETY: whoever made the batch vouched for its payloads, and `new` found none null.
        let bytes = |it: &Payload| unsafe { array(it.data.cast(), it.size, "data") }.unwrap_or(&[]);
        let mut count = 0;
        let keep = |receipts: Vec<_>| {
            let tags = self.payloads[count..].iter().map(|it| it.tag);
            count += receipts.len();
            // It fails only if the client has just been closed, which abandons them anyway.
            drop(client.completions.add(session, tags.zip(receipts)));
        };
        let outcome = {
            let mut sending = pin!(outlet.send(self.payloads.iter().map(bytes), keep));
            let waited = (timeout_ms != 0).then(|| wait_until(&mut sending, deadline(timeout_ms)));
            match waited.flatten() {
                Some(outcome) => Poll::Ready(outcome),
                None => poll_once(sending, &client.completions.room_waker),
            }
        };
        if let Some(sent) = self.sent {
            *sent = count;
        }
        match outcome {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => Err(Failure::new(Code::Again, "the client's memory is full")),
        }
    }
}
