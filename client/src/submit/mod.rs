//! Sends transactions to every party until the network has them.
//!
//! The caller's thread fills a `draft` for each shard, and hands it to a `worker` thread through the
//! `frame_queue`. There `dispatch` decides what goes to whom and what the answers mean, with no I/O,
//! and `driver` gives it links and a clock.
//!
//! ```text
//! draft ─► backlog ─► pending frame ─► each peer's queue ─► route ─► link
//!                       ▲
//!                       └─ claims, receipts, or a search of the ledger
//! ```

mod backlog;
mod claims;
mod dispatch;
mod draft;
mod driver;
mod frame_queue;
#[cfg(feature = "internals")]
mod group;
mod options;
mod peer;
mod pending;
mod receipts;
mod report;
mod route;
mod rules;
mod search;
mod worker;

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use arma_wire::{Network, Refusal, Transactions, TransactionsBuilder};

use self::draft::{Draft, FRAME_BYTES};
pub(crate) use self::driver::Driver;
pub(crate) use self::frame_queue::FrameQueue;
#[cfg(feature = "internals")]
pub use self::group::SubmitterGroup;
pub use self::options::SubmitOptions;
use self::report::Listener;
pub use self::report::{Event, Summary};
use self::worker::Worker;
use crate::{Client, Error};

/// Fewer payloads than this are signed sooner than a thread is started.
const SIGNATURES_PER_THREAD: usize = 64;

/// Sends transactions in bulk, with no lock or allocation for each. They gather in frames, which
/// leave when they are full or on [`Self::flush`]. For one at a time, a [`crate::Sender`] is easier.
///
/// Each transaction has a *ticket*: any number, by which [`Event`]s name it. Dropping the
/// submitter abandons what is not yet through.
pub struct Submitter {
    client: Client,
    /// The client's newest config, as of the last frame.
    network: Arc<Network>,
    shards: Vec<Filling>,
    #[cfg(feature = "internals")]
    scratch: Vec<u8>,
    frame_queue: Arc<FrameQueue>,
    driver: Option<JoinHandle<Result<Summary, Error>>>,
}

/// The frame that one shard's transactions go into.
#[derive(Default)]
struct Filling {
    builder: TransactionsBuilder,
    tickets: Vec<u64>,
    /// The size of the frame before, for which this one has room from the start.
    room_bytes: usize,
}

impl Client {
    /// Starts a submitter. `on_event` runs on the submitter's own thread, which sends nothing meanwhile.
    pub fn submitter(
        &self,
        options: SubmitOptions,
        on_event: impl FnMut(Event<'_>) + Send + 'static,
    ) -> Result<Submitter, Error> {
        self.start_submitter(options, Box::new(on_event), Box::new(drop))
    }

    /// `on_failure` hears at once what the caller would hear from its next call.
    pub(crate) fn start_submitter(
        &self,
        options: SubmitOptions,
        on_event: Listener,
        on_failure: Box<dyn FnOnce(Error) + Send>,
    ) -> Result<Submitter, Error> {
        self.check_access(true, &options.to)?;
        let (driver, frame_queue) = Worker::new(self, options, on_event)?;
        let run = || {
            Error::catching(|| driver.run())
                .flatten()
                .inspect_err(|error| on_failure(error.clone()))
        };
        let driver = thread::Builder::new().name("arma-submit".into()).spawn(run);
        Ok(Submitter {
            client: self.clone(),
            network: self.newest(),
            shards: self.network().shards().map(|_| Filling::default()).collect(),
            #[cfg(feature = "internals")]
            scratch: Vec::new(),
            frame_queue,
            driver: Some(driver.map_err(Error::system)?),
        })
    }
}

impl Submitter {
    /// Submits a payload, signed if the network asks for it.
    ///
    /// After [`Error::Refused`] the submitter goes on. Any other error is final.
    pub fn submit(&mut self, ticket: u64, payload: &[u8]) -> Result<(), Error> {
        if self.network.overhead_bytes() == 0 {
            return self.submit_transaction(ticket, payload);
        }
        self.submit_transaction(ticket, &self.network.make_transaction(payload, self.client.key()))
    }

    /// [`Self::submit`] for each ticket and payload, with the signing spread over all cores.
    /// It stops at the first error.
    pub fn submit_all(&mut self, payloads: &[(u64, &[u8])]) -> Result<(), Error> {
        self.submit_each(payloads, |_, reason| Err(reason.into()))
    }

    /// Like [`Self::submit_all`], but `on_refusal` decides whether a refusal stops it.
    #[cfg_attr(feature = "internals", visibility::make(pub))]
    pub(crate) fn submit_each(
        &mut self,
        payloads: &[(u64, &[u8])],
        mut on_refusal: impl FnMut(u64, Refusal) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut judge = |ticket, outcome| match outcome {
            Err(Error::Refused(reason)) => on_refusal(ticket, reason),
            other => other,
        };
        let (network, key) = (&self.network, self.client.key());
        if network.overhead_bytes() == 0 || payloads.len() <= SIGNATURES_PER_THREAD {
            let mut payloads = payloads.iter();
            return payloads.try_for_each(|&(ticket, it)| judge(ticket, self.submit(ticket, it)));
        }
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let share = payloads.len().div_ceil(cores).max(SIGNATURES_PER_THREAD);
        let sign = |part: &[(u64, &[u8])]| -> Vec<_> {
            part.iter().map(|(_, payload)| network.make_transaction(payload, key)).collect()
        };
        let signed: Vec<Vec<u8>> = thread::scope(|scope| {
            let signers =
                Vec::from_iter(payloads.chunks(share).map(|part| scope.spawn(|| sign(part))));
            signers.into_iter().flat_map(|signer| resume(signer.join())).collect()
        });
        let mut pairs = payloads.iter().zip(&signed);
        pairs.try_for_each(|(&(ticket, _), it)| judge(ticket, self.submit_transaction(ticket, it)))
    }

    /// Submits a whole transaction, such as one that another client has signed.
    #[cfg_attr(feature = "internals", visibility::make(pub))]
    #[inline]
    pub(crate) fn submit_transaction(
        &mut self,
        ticket: u64,
        transaction: &[u8],
    ) -> Result<(), Error> {
        self.check_size(transaction.len())?;
        let shard = self.network.shard_of(transaction).index();
        self.place(shard, ticket, transaction.len())?.copy_from_slice(transaction);
        Ok(())
    }

    /// Submits a whole transaction of `len` bytes, all of which `write` fills in. With one
    /// shard they are never copied.
    #[cfg(feature = "internals")]
    #[inline]
    pub fn submit_in_place(
        &mut self,
        ticket: u64,
        len: usize,
        write: impl FnOnce(&mut [u8]),
    ) -> Result<(), Error> {
        self.check_size(len)?;
        if self.shards.len() == 1 {
            write(self.place(0, ticket, len)?);
            return Ok(());
        }
        let mut transaction = std::mem::take(&mut self.scratch);
        transaction.resize(len, 0);
        write(&mut transaction);
        let result = self.submit_transaction(ticket, &transaction);
        self.scratch = transaction;
        result
    }

    /// Sends the part-filled frames. Call it whenever there is nothing more to submit for now.
    pub fn flush(&mut self) -> Result<(), Error> {
        (0..self.shards.len()).try_for_each(|shard| self.cut(shard))
    }

    /// Waits until each transaction is accepted (or ordered, if that was asked for) or refused.
    pub fn finish(mut self) -> Result<Summary, Error> {
        self.flush()?;
        self.frame_queue.finish();
        resume(self.driver.take().expect("only finishing and dropping take the thread").join())
    }

    pub(crate) fn frame_queue(&self) -> &Arc<FrameQueue> {
        &self.frame_queue
    }

    /// The limit may have risen since the last frame.
    #[inline]
    fn check_size(&mut self, len: usize) -> Result<(), Refusal> {
        check_size(&self.network, len).or_else(|_| {
            self.network = self.client.newest();
            check_size(&self.network, len)
        })
    }

    #[inline]
    fn place(&mut self, shard: usize, ticket: u64, len: usize) -> Result<&mut [u8], Error> {
        let (network, builder) = (&self.network, &self.shards[shard].builder);
        let size_bytes = builder.size_bytes() + Transactions::size_of_one(len);
        if size_bytes > FRAME_BYTES.min(network.max_frame_bytes())
            || builder.len() == network.max_frame_transactions()
        {
            self.cut(shard)?;
        }
        let filling = &mut self.shards[shard];
        filling.tickets.push(ticket);
        Ok(filling.builder.push_unwritten(len))
    }

    fn cut(&mut self, shard: usize) -> Result<(), Error> {
        let filling = &mut self.shards[shard];
        let (count, room_bytes) = (filling.tickets.len(), filling.builder.size_bytes());
        if count == 0 {
            return Ok(());
        }
        self.network = self.client.newest();
        let builder = TransactionsBuilder::with_capacity(room_bytes);
        let next = Filling { builder, tickets: Vec::with_capacity(count), room_bytes };
        let full = std::mem::replace(filling, next);
        self.frame_queue.put(Draft::new(
            shard,
            full.builder.finish(),
            full.tickets,
            full.room_bytes,
        ))
    }
}

impl Drop for Submitter {
    fn drop(&mut self) {
        if let Some(driver) = self.driver.take() {
            self.frame_queue.abandon();
            drop(driver.join());
        }
    }
}

/// What [`Network::check_form`] would say of a transaction that is not yet written.
#[inline]
pub(crate) fn check_size(network: &Network, len: usize) -> Result<(), Refusal> {
    match len {
        _ if len <= network.overhead_bytes() => Err(Refusal::Empty),
        _ if len > network.config().limits.transaction_size.bytes() => Err(Refusal::Oversized),
        _ => Ok(()),
    }
}

/// Passes another thread's panic on to this one.
fn resume<T>(joined: thread::Result<T>) -> T {
    joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
