//! Sends transactions to every party until the network has them.
//!
//! The caller's thread fills a frame for each shard and hands it over whole. A thread of the
//! submitter does the rest: `dispatch` decides what goes to whom and what the answers mean,
//! with no I/O, and `driver` gives it sockets and a clock.

mod dispatch;
mod driver;
mod flight;
mod follower;
mod handover;
mod lane;
mod report;
mod watch;

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use arma_wire::{PartyId, Transactions, TransactionsBuilder};

use self::driver::Driver;
use self::flight::Draft;
use self::handover::Handover;
pub use self::report::{Event, Position, Summary};
use crate::{Client, Error};

/// A full frame. It is small enough to stay in the cache while it is written to each party.
const FRAME_BYTES: usize = 256 << 10;
/// Fewer payloads than this are signed sooner than a thread is started.
const SIGNATURES_PER_THREAD: usize = 64;

#[derive(Clone, Debug)]
pub struct SubmitOptions {
    /// The parties to send to, all of which must accept. Empty: all, of which N-F must.
    pub to: Vec<PartyId>,
    /// Keep each transaction, and send it again when needed, until it is ordered.
    pub until_ordered: bool,
    /// How long transactions may be waiting while none makes progress.
    pub timeout: Duration,
    /// The memory for transactions that are not yet through. Beyond it, submitting blocks.
    pub memory_bytes: usize,
}

impl Default for SubmitOptions {
    fn default() -> Self {
        Self {
            to: Vec::new(),
            until_ordered: false,
            timeout: Duration::from_secs(30),
            memory_bytes: 24 << 20,
        }
    }
}

/// Gathers transactions into frames, which leave when they are full or on [`Self::flush`].
///
/// Each transaction has a *ticket*: any number, by which [`Event`]s name it. Dropping the
/// submitter abandons what is not yet through.
pub struct Submitter {
    client: Client,
    shards: Vec<Filling>,
    scratch: Vec<u8>,
    handover: Arc<Handover>,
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
    /// `on_event` runs on the submitter's own thread, which sends nothing meanwhile.
    pub fn submitter(
        &self,
        options: SubmitOptions,
        on_event: impl FnMut(Event<'_>) + Send + 'static,
    ) -> Result<Submitter, Error> {
        self.check_key(true)?;
        options.to.iter().try_for_each(|party| self.check_party(*party))?;
        let (driver, handover) = Driver::new(self, &options, Box::new(on_event))?;
        let driver = thread::Builder::new().name("arma-submit".into()).spawn(|| driver.run());
        Ok(Submitter {
            client: self.clone(),
            shards: self.network().shards().map(|_| Filling::default()).collect(),
            scratch: Vec::new(),
            handover,
            driver: Some(driver.map_err(Error::system)?),
        })
    }
}

impl Submitter {
    /// Submits a payload, signed if the network asks for it.
    ///
    /// After [`Error::Refused`] the submitter goes on. Any other error is final.
    pub fn submit(&mut self, ticket: u64, payload: &[u8]) -> Result<(), Error> {
        let network = self.client.network();
        if network.overhead_bytes() == 0 {
            return self.submit_transaction(ticket, payload);
        }
        self.submit_transaction(ticket, &network.make_transaction(payload, self.client.key()))
    }

    /// [`Self::submit`] for each ticket and payload, with the signing spread over all cores.
    /// It stops at the first error.
    pub fn submit_all(&mut self, payloads: &[(u64, &[u8])]) -> Result<(), Error> {
        let (network, key) = (self.client.network(), self.client.key());
        if network.overhead_bytes() == 0 || payloads.len() <= SIGNATURES_PER_THREAD {
            return payloads.iter().try_for_each(|(ticket, payload)| self.submit(*ticket, payload));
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
        pairs.try_for_each(|((ticket, _), signed)| self.submit_transaction(*ticket, signed))
    }

    /// Submits a whole transaction, such as one that another client has signed.
    #[inline]
    pub fn submit_transaction(&mut self, ticket: u64, transaction: &[u8]) -> Result<(), Error> {
        let network = self.client.network();
        network.check_form(transaction)?;
        let shard = network.shard_of(transaction).index();
        self.place(shard, ticket, transaction.len())?.copy_from_slice(transaction);
        Ok(())
    }

    /// Submits a whole transaction of `len` bytes, all of which `write` fills in. With one
    /// shard they are never copied.
    #[inline]
    pub fn submit_in_place(
        &mut self,
        ticket: u64,
        len: usize,
        write: impl FnOnce(&mut [u8]),
    ) -> Result<(), Error> {
        // The form of a transaction is a matter of its length alone.
        if self.scratch.len() != len {
            let most = self.client.network().config().limits.transaction_size.bytes();
            self.scratch.resize(len.min(most + 1), 0);
        }
        self.client.network().check_form(&self.scratch)?;
        if self.shards.len() == 1 {
            write(self.place(0, ticket, len)?);
            return Ok(());
        }
        let mut transaction = std::mem::take(&mut self.scratch);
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
        self.handover.finish();
        resume(self.driver.take().expect("only finishing and dropping take the thread").join())
    }

    #[inline]
    fn place(&mut self, shard: usize, ticket: u64, len: usize) -> Result<&mut [u8], Error> {
        let (network, builder) = (self.client.network(), &self.shards[shard].builder);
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
        let builder = TransactionsBuilder::with_capacity(room_bytes);
        let next = Filling { builder, tickets: Vec::with_capacity(count), room_bytes };
        let full = std::mem::replace(filling, next);
        self.handover.put(Draft::new(shard, full.builder.finish(), full.tickets, full.room_bytes))
    }
}

impl Drop for Submitter {
    fn drop(&mut self) {
        if let Some(driver) = self.driver.take() {
            self.handover.abandon();
            drop(driver.join());
        }
    }
}

/// Passes another thread's panic on to this one.
fn resume<T>(joined: thread::Result<T>) -> T {
    joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
