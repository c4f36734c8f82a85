//! Standard error for a process that must never wait for it.
//!
//! A collector that stalls, a terminal that is paused or a full pipe would freeze whichever core
//! logs next. So lines wait in a bounded queue for a thread of their own, and those that find no
//! room are dropped and counted.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};

const MOST_BYTES: usize = 1 << 20;
/// How long a process that is ending waits for its last lines to be taken.
const LAST_WAIT: Duration = Duration::from_secs(1);

static QUEUE: Mutex<Queue> = Mutex::new(Queue { lines: VecDeque::new(), bytes: 0 });
static CHANGED: Condvar = Condvar::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);

struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// With the line that is being written.
    bytes: usize,
}

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes each write as one line, whole or not at all, and never blocks.
#[derive(Clone, Copy, Debug)]
pub struct QueuedStderr;

impl QueuedStderr {
    /// Starts the thread. Call it once, before any thread is pinned.
    pub fn start() -> io::Result<()> {
        std::thread::Builder::new().name("arma-log".to_owned()).spawn(pass_on).map(drop)
    }

    pub fn dropped_lines() -> u64 {
        DROPPED.load(Relaxed)
    }

    /// Waits a moment for all that is queued to be written.
    pub fn finish() {
        drop(CHANGED.wait_timeout_while(queue(), LAST_WAIT, |queue| queue.bytes > 0));
    }
}

impl Write for QueuedStderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = queue();
        if queue.bytes + line.len() > MOST_BYTES {
            DROPPED.fetch_add(1, Relaxed);
        } else {
            queue.bytes += line.len();
            queue.lines.push_back(line.to_vec());
            CHANGED.notify_all();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn pass_on() {
    let mut reported = 0;
    loop {
        let waited = CHANGED.wait_while(queue(), |queue| queue.lines.is_empty());
        let line =
            waited.unwrap_or_else(PoisonError::into_inner).lines.pop_front().unwrap_or_default();
        let is_written = write_whole(&line).is_ok();
        let dropped = DROPPED.fetch_add((!is_written).into(), Relaxed);
        if is_written && dropped > reported && queue().lines.is_empty() {
            let count = dropped - std::mem::replace(&mut reported, dropped);
            tracing::warn!("{count} log lines were dropped, as standard error did not take them");
        }
        queue().bytes -= line.len();
        CHANGED.notify_all();
    }
}

/// Another process that shares the pipe may have made it non-blocking.
fn write_whole(mut rest: &[u8]) -> io::Result<()> {
    let stderr = io::stderr();
    while !rest.is_empty() {
        match rustix::io::write(&stderr, rest) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => rest = &rest[count..],
            Err(rustix::io::Errno::AGAIN | rustix::io::Errno::INTR) => {
                poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], None).ok();
            }
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}
