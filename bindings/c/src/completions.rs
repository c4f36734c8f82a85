//! Receipts wait here until they have an outcome, and `arma_poll` hands that out.
//!
//! A session's receipts settle in order, so they stand in one line, of which only the first is watched.
//! A plain transaction has a line to itself.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::ffi::{CString, c_char, c_int};
use std::mem::MaybeUninit;
use std::task::{Poll, Waker};

use arma_bindings::{Code, Failure, Handle, Outcome, ReadyList, Receipt, Result, wait_until};

use crate::boundary::{c_text, call, check_array, deadline, out};
use crate::table::fresh_id;
use crate::{ClientHandle, Position};

/// The token of no line.
const ROOM: u64 = 0;

// The texts that this thread's last completions point to.
thread_local!(static ERRORS: RefCell<Vec<(Failure, CString)>> = RefCell::default());

/// What became of one payload.
#[repr(C)]
pub struct Completion {
    /// As it was sent.
    tag: u64,
    /// Its number in its session, or 0 for a plain transaction.
    number: u64,
    /// Where it is ordered. The block is 0 if that is not known, as for a repeat of a plain transaction.
    position: Position,
    /// ARMA_OK if it is ordered.
    code: Code,
    /// Null if it is ordered. Otherwise it says why not, and is valid until this thread's next `arma_poll`.
    error: *const c_char,
}

pub(crate) struct Completions {
    pub(crate) ready: ReadyList,
    /// For a send that found no room.
    pub(crate) room_waker: Waker,
    lines: Handle<HashMap<u64, Line>>,
}

struct Line {
    receipts: VecDeque<(u64, Receipt)>,
    waker: Waker,
}

impl Completions {
    pub(crate) fn new() -> Result<Self> {
        let ready = ReadyList::new()?;
        Ok(Self {
            room_waker: ready.waker(ROOM),
            ready,
            lines: Handle::new("client", HashMap::new()),
        })
    }

    pub(crate) fn close(&self) -> Result<()> {
        self.lines.take().map(drop)
    }

    /// Each receipt comes with its tag.
    pub(crate) fn add(
        &self,
        session: Option<u64>,
        receipts: impl Iterator<Item = (u64, Receipt)>,
    ) -> Result<()> {
        self.lines.with(|lines| {
            for (tag, mut receipt) in receipts {
                let id = session.unwrap_or_else(fresh_id);
                let line = lines.entry(id).or_insert_with(|| Line {
                    receipts: VecDeque::new(),
                    waker: self.ready.waker(id),
                });
                if line.receipts.is_empty() && receipt.poll(&line.waker).is_ready() {
                    self.ready.put(id);
                }
                line.receipts.push_back((tag, receipt));
            }
        })
    }

    fn collect(&self, into: &mut [MaybeUninit<Completion>]) -> Result<usize> {
        self.lines.with(|lines| {
            let mut count = 0;
            while count < into.len()
                && let Some(id) = self.ready.pop()
            {
                let Some(line) = lines.get_mut(&id) else { continue };
                while let Some((tag, receipt)) = line.receipts.front_mut()
                    && let Poll::Ready(outcome) = receipt.poll(&line.waker)
                {
                    let Some(slot) = into.get_mut(count) else {
                        self.ready.put(id);
                        break;
                    };
                    slot.write(Completion::new(*tag, receipt.number(), outcome));
                    count += 1;
                    line.receipts.pop_front();
                }
                if line.receipts.is_empty() {
                    lines.remove(&id);
                }
            }
            count
        })
    }
}

impl Completion {
    fn new(tag: u64, number: Option<u64>, outcome: Outcome) -> Self {
        let (position, code, error) = match outcome {
            Ok(position) => (position, Code::Ok, std::ptr::null()),
            Err(failure) => (None, failure.code, keep_text(failure)),
        };
        let position = position.map(Position::from).unwrap_or_default();
        Self { tag, number: number.unwrap_or(0), position, code, error }
    }
}

fn keep_text(failure: Failure) -> *const c_char {
    let keep = |errors: &mut Vec<(Failure, CString)>| match errors.last() {
        Some((last, text)) if *last == failure => text.as_ptr(),
        _ => {
            let text = c_text(&failure.text);
            errors.push_mut((failure, text)).1.as_ptr()
        }
    };
    ERRORS
        .try_with(|errors| keep(&mut errors.borrow_mut()))
        .unwrap_or(c"it failed as the process ends".as_ptr())
}

/// Takes up to `capacity` completions, and waits up to `timeout_ms` for the first. `count` is 0 if none came.
/// Every payload that was sent gets exactly one, and those of a session come in the order of their sends.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_poll(
    client: ClientHandle,
    completions: *mut Completion,
    capacity: usize,
    timeout_ms: c_int,
    count: *mut usize,
) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        let count = unsafe { out(count, "count") }?.write(0);
        if completions.is_null() || capacity == 0 {
            return Err(Failure::bad_argument("`completions` is null, or `capacity` is 0"));
        }
        check_array(completions, capacity, "completions")?;
        // SAFETY: the same rules, and it is not null.
        let into = unsafe { std::slice::from_raw_parts_mut(completions.cast(), capacity) };
        let (client, deadline) = (client.get()?, deadline(timeout_ms));
        let Completions { ready, lines, .. } = &client.completions;
        ERRORS.try_with(RefCell::take).ok();
        loop {
            *count = client.completions.collect(into)?;
            let filled = lines.during(async {
                ready.filled().await;
                Ok(())
            });
            if *count > 0 || wait_until(filled, deadline).transpose()?.is_none() {
                return Ok(());
            }
        }
    })
}
