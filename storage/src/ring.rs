//! One core's io_uring, and the two threads that make the calls which older kernels' rings lack.
//!
//! An operation owns its buffer and its file until the kernel is done with them, so its future may be
//! dropped at any time. Whoever runs the core calls [`Ring::reap`] when the [bell](Ring::bell) rings.

use std::any::Any;
use std::cell::RefCell;
use std::fs::File;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::task::{Context, Poll, Waker};

use io_uring::{IoUring, opcode, squeue, types};
use rustix::event::{EventfdFlags, eventfd};
use rustix::io::Errno;
use slab::Slab;

use crate::aligned::Aligned;

/// Each is submitted at once, so this bounds only the completions that wait without overflowing.
const ENTRIES: u32 = 64;

type Call = (usize, Box<dyn FnOnce() -> io::Result<()> + Send>);

/// Removing a large file takes long, and must not hold up the naming of a segment.
#[derive(Clone, Copy)]
pub(crate) enum Helper {
    Quick,
    Slow,
}

enum Operation {
    Awaited(Option<Waker>),
    /// Its future is gone, and this is what the kernel may still be using.
    Abandoned {
        _held: Box<dyn Any>,
    },
    Done(io::Result<usize>),
}

pub struct Ring {
    ring: RefCell<IoUring>,
    operations: RefCell<Slab<Operation>>,
    bell: Arc<OwnedFd>,
    helpers: [Sender<Call>; 2],
    returned: Receiver<(usize, io::Result<()>)>,
}

impl Ring {
    /// Its helper threads get this name, and may run wherever the calling thread now may.
    pub fn new(thread_name: &str) -> io::Result<Rc<Self>> {
        let (ring, bell) = (IoUring::new(ENTRIES)?, Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?));
        ring.submitter().register_eventfd(bell.as_raw_fd())?;
        let (results, returned) = channel();
        let start_helper = || {
            let ((sender, calls), results, bell) =
                (channel::<Call>(), results.clone(), bell.clone());
            std::thread::Builder::new().name(thread_name.to_owned()).spawn(move || {
                for (id, call) in calls {
                    results.send((id, call())).ok();
                    rustix::io::write(&bell, &1u64.to_ne_bytes()).ok();
                }
            })?;
            io::Result::Ok(sender)
        };
        let helpers = [start_helper()?, start_helper()?];
        Ok(Rc::new(Self {
            ring: ring.into(),
            operations: RefCell::default(),
            bell,
            helpers,
            returned,
        }))
    }

    /// An eventfd, from which a read returns once something has completed.
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    /// Wakes the tasks whose operations have completed.
    pub fn reap(&self) {
        loop {
            let mut ring = self.ring.borrow_mut();
            for entry in ring.completion() {
                let result = usize::try_from(entry.result());
                self.complete(
                    entry.user_data() as usize,
                    result.map_err(|_| io::Error::from_raw_os_error(-entry.result())),
                );
            }
            // Entering the ring also brings in what had overflowed.
            let is_behind = !ring.submission().is_empty() || ring.submission().cq_overflow();
            if !is_behind || ring.submit().is_err() {
                break;
            }
        }
        self.returned.try_iter().for_each(|(id, result)| self.complete(id, result.map(|()| 0)));
    }

    /// Runs a future that waits for nothing but this ring.
    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        loop {
            if let Poll::Ready(output) =
                future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
            {
                return output;
            }
            if self.operations.borrow().iter().any(|(_, it)| matches!(it, Operation::Awaited(_))) {
                rustix::io::read(self.bell(), &mut [0; 8]).ok();
            }
            self.reap();
        }
    }

    /// Fills `buffer` from `start` on. Gives it back, with the count of bytes.
    pub(crate) async fn read(
        &self,
        file: &Rc<File>,
        offset: u64,
        mut buffer: Aligned,
        start: usize,
    ) -> (Aligned, io::Result<usize>) {
        let rest = &mut buffer.as_mut()[start..];
        let entry =
            opcode::Read::new(fd_of(file), rest.as_mut_ptr(), rest.len() as u32).offset(offset);
        self.submit(entry.build(), file, buffer).await
    }

    /// Writes `buffer` from `start` on. Gives it back, with the count of bytes.
    pub(crate) async fn write(
        &self,
        file: &Rc<File>,
        offset: u64,
        mut buffer: Aligned,
        start: usize,
    ) -> (Aligned, io::Result<usize>) {
        let rest = &buffer.as_mut()[start..];
        let entry =
            opcode::Write::new(fd_of(file), rest.as_ptr(), rest.len() as u32).offset(offset);
        self.submit(entry.build(), file, buffer).await
    }

    pub(crate) async fn sync(&self, file: &Rc<File>, flags: types::FsyncFlags) -> io::Result<()> {
        self.submit(opcode::Fsync::new(fd_of(file)).flags(flags).build(), file, ())
            .await
            .1
            .map(drop)
    }

    pub(crate) async fn allocate(&self, file: &Rc<File>, size: u64) -> io::Result<()> {
        self.submit(opcode::Fallocate::new(fd_of(file), size).build(), file, ()).await.1.map(drop)
    }

    /// Makes a blocking call on another thread.
    pub(crate) async fn call(
        &self,
        helper: Helper,
        call: impl FnOnce() -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let id = self.operations.borrow_mut().insert(Operation::Awaited(None));
        if self.helpers[helper as usize].send((id, Box::new(call))).is_err() {
            self.complete(id, Err(io::Error::other("the thread for file operations has ended")));
        }
        Awaited { ring: self, id, held: Some(()) }.outcome().await.1.map(drop)
    }

    /// `entry` may point to `file`, and to memory on the heap that `held` owns.
    #[expect(unsafe_code, reason = "the kernel uses an entry's pointers after this returns")]
    async fn submit<T: 'static>(
        &self,
        entry: squeue::Entry,
        file: &Rc<File>,
        held: T,
    ) -> (T, io::Result<usize>) {
        let id = self.operations.borrow_mut().insert(Operation::Awaited(None));
        let awaited = Awaited { ring: self, id, held: Some((held, file.clone())) };
        // SAFETY: the file and the memory belong to `awaited`, which keeps them until the completion
        // is reaped, or else leaves them with the ring, which never frees them before that.
        let pushed =
            unsafe { self.ring.borrow_mut().submission().push(&entry.user_data(id as u64)) };
        if pushed.is_err() {
            self.complete(id, Err(io::Error::other("the kernel takes no more disk operations")));
        }
        // A kernel that is short of memory takes the entry at a later try.
        if self.ring.borrow().submit().is_err() {
            rustix::io::write(self.bell(), &1u64.to_ne_bytes()).ok();
        }
        let ((held, _), result) = awaited.outcome().await;
        (held, result)
    }

    fn complete(&self, id: usize, result: io::Result<usize>) {
        let mut operations = self.operations.borrow_mut();
        match std::mem::replace(&mut operations[id], Operation::Done(result)) {
            Operation::Awaited(waker) => waker.into_iter().for_each(Waker::wake),
            _ => drop(operations.remove(id)),
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // The kernel may go on using what abandoned operations hold.
        std::mem::forget(self.operations.take());
    }
}

impl std::fmt::Debug for Ring {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Ring").finish_non_exhaustive()
    }
}

struct Awaited<'a, T: 'static> {
    ring: &'a Ring,
    id: usize,
    held: Option<T>,
}

impl<T> Awaited<'_, T> {
    async fn outcome(mut self) -> (T, io::Result<usize>) {
        poll_fn(|context| {
            let mut operations = self.ring.operations.borrow_mut();
            if let Operation::Awaited(waker) = &mut operations[self.id] {
                *waker = Some(context.waker().clone());
                return Poll::Pending;
            }
            match (self.held.take(), operations.remove(self.id)) {
                (Some(held), Operation::Done(result)) => Poll::Ready((held, result)),
                _ => unreachable!("an operation is abandoned only by dropping this"),
            }
        })
        .await
    }
}

impl<T> Drop for Awaited<'_, T> {
    fn drop(&mut self) {
        let Some(held) = self.held.take() else { return };
        let mut operations = self.ring.operations.borrow_mut();
        match &mut operations[self.id] {
            Operation::Done(_) => drop(operations.remove(self.id)),
            awaited => *awaited = Operation::Abandoned { _held: Box::new(held) },
        }
    }
}

fn fd_of(file: &File) -> types::Fd {
    types::Fd(file.as_raw_fd())
}

/// Whether the same operation may succeed if it is tried again.
pub(crate) fn is_passing(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::INTR | Errno::AGAIN))
}
