//! Asks the parties how they are, and which sessions a key has.

use std::ffi::c_char;
use std::time::Duration;

use arma_bindings::Code;

use crate::boundary::{c_text, call, finish, out};
use crate::{ClientHandle, Memory};

/// One party's own word on how far it has come.
#[repr(C)]
pub struct PartyView {
    id: u16,
    /// Whether its consenter is up and may vote.
    voting: bool,
    /// The oldest block that it keeps, and its newest.
    first_block: u64,
    block: u64,
    /// How many transactions were ordered up to that block.
    transactions: u64,
    /// Null if it answered. Otherwise it says why not, and the figures are 0.
    error: *const c_char,
}

/// What the parties say of themselves.
#[repr(C)]
pub struct Status {
    /// The number of the newest config, 0 from genesis.
    config: u64,
    faults_tolerated: usize,
    parties: *const PartyView,
    party_count: usize,
    /// Each shard's term. There are none if no party answered.
    terms: *const u64,
    term_count: usize,
    memory: Memory,
}

/// One of a key's open sessions.
#[repr(C)]
pub struct SessionView {
    name: *const c_char,
    shard: u16,
    /// A number up to which it is ordered. It may lag a moment; opening gives the exact one.
    last: u64,
}

/// A key's open sessions, by name.
#[repr(C)]
pub struct SessionList {
    sessions: *const SessionView,
    count: usize,
    memory: Memory,
}

/// Keeps strings for C, each at its place on the heap.
#[derive(Default)]
struct Texts(Vec<Vec<u8>>);

impl Texts {
    fn keep(&mut self, text: &str) -> *const c_char {
        self.0.push_mut(c_text(text).into_bytes_with_nul()).as_ptr().cast()
    }
}

/// Asks all parties, and waits at most `timeout_ms` for those that keep silent. Release the status's `memory`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_get_status(
    client: ClientHandle,
    timeout_ms: u32,
    status: *mut Status,
) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        let status = unsafe { out(status, "status") }?;
        let timeout = Duration::from_millis(timeout_ms.into());
        let heard = finish(client.get()?.connection.ask(move |it| it.status(timeout)))?;
        let mut texts = Texts::default();
        let parties = Vec::from_iter(heard.parties.iter().map(|party| {
            let state = party.answer.as_ref().ok();
            PartyView {
                id: party.id.0,
                voting: state.is_some_and(|it| it.voting),
                first_block: state.map_or(0, |it| it.first_block.0),
                block: state.map_or(0, |it| it.block.0),
                transactions: state.map_or(0, |it| it.transactions),
                error: party.answer.as_ref().err().map_or(std::ptr::null(), |it| texts.keep(it)),
            }
        }));
        let terms = Vec::from_iter(heard.terms.iter().map(|term| term.0));
        status.write(Status {
            config: heard.config.0,
            faults_tolerated: heard.faults_tolerated,
            parties: parties.as_ptr(),
            party_count: parties.len(),
            terms: terms.as_ptr(),
            term_count: terms.len(),
            memory: Memory::keep(parties, (terms, texts)),
        });
        Ok(())
    })
}

/// Lists the key's sessions, and waits at most `timeout_ms`. It fences nobody. Release the list's `memory`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_list_sessions(
    client: ClientHandle,
    timeout_ms: u32,
    list: *mut SessionList,
) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        let list = unsafe { out(list, "list") }?;
        let timeout = Duration::from_millis(timeout_ms.into());
        let heard = finish(client.get()?.connection.ask(move |it| it.list_sessions(timeout)))?;
        let mut texts = Texts::default();
        let views = Vec::from_iter(heard.iter().map(|session| SessionView {
            name: texts.keep(&session.name),
            shard: session.shard,
            last: session.last,
        }));
        list.write(SessionList {
            sessions: views.as_ptr(),
            count: views.len(),
            memory: Memory::keep(views, texts),
        });
        Ok(())
    })
}
