//! Readers, and blocks whose payloads are read where they were received.

use std::ffi::{c_char, c_int};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::task::Poll;

use arma_bindings::{Blocks, Code, Failure, Handle, ReadPlan, ReadyList};
use arma_bindings::{nanoseconds, poll_once, wait_until};
use arma_client::{Block, BlockNumber, PublicKey};

use crate::boundary::{array, c_text, call, check_reserved, deadline, finish, out, text};
use crate::client::Client;
use crate::table::Table;
use crate::{Bytes, ClientHandle, Memory};

pub(crate) static READERS: Table<Reader> = Table::new("reader");

pub(crate) struct Reader {
    pub(crate) client: Arc<Client>,
    blocks: Arc<Handle<Blocks>>,
    /// Has a token unless the last look found no block.
    ready: ReadyList,
}

/// The ledger's blocks in order, each verified.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct ReaderHandle {
    id: u64,
}

/// With all fields zero, a read goes from the first block to the newest. Set at most one of the first three.
#[repr(C)]
pub struct ReadOptions {
    /// Start at this block.
    start: u64,
    /// Start after the block that had this bookmark. The read fails if a disaster has taken that block.
    after: *const c_char,
    /// Start at the first block of this time or later, in nanoseconds since the Unix epoch.
    since_ns: i64,
    /// Take only the transactions of these shards.
    shards: *const u16,
    shard_count: usize,
    /// Start with this party, and leave it if it fails, lies or stalls.
    prefer: u16,
    /// Go on with new blocks, and wait out times when no party is up.
    follow: bool,
    /// If the first block is gone, start at the oldest that is kept.
    or_oldest: bool,
    reserved: [u64; 4],
}

/// A transaction's place in the ledger.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Position {
    /// From 1.
    block: u64,
    /// Within the block, from 0.
    index: u32,
}

/// A transaction as the ledger has it.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TransactionView {
    payload: Bytes,
    position: Position,
    /// The name of its session, or empty.
    session: Bytes,
    /// Its number in its session, or 0.
    number: u64,
    /// Its client's Ed25519 key, or all zero on an unsigned network.
    signer: [u8; 32],
}

/// A verified block, which may have no transactions.
#[repr(C)]
pub struct BlockView {
    number: u64,
    /// Its agreed time in nanoseconds since the Unix epoch, or 0 for a block of release 0.1.0.
    time_ns: i64,
    transactions: *const TransactionView,
    count: usize,
    /// Store it with your state, to resume after this block.
    bookmark: *const c_char,
    memory: Memory,
}

impl From<arma_client::Position> for Position {
    fn from(position: arma_client::Position) -> Self {
        Self { block: position.block.0, index: position.index }
    }
}

impl From<Position> for arma_client::Position {
    fn from(position: Position) -> Self {
        Self { block: BlockNumber(position.block), index: position.index }
    }
}

impl TransactionView {
    pub(crate) fn new(
        payload: &[u8],
        position: arma_client::Position,
        in_session: Option<(&str, u64)>,
        signer: Option<PublicKey>,
    ) -> Self {
        let (session, number) = in_session.unwrap_or_default();
        Self {
            payload: payload.into(),
            position: position.into(),
            session: session.as_bytes().into(),
            number,
            signer: signer.map_or([0; 32], |key| key.0),
        }
    }
}

impl From<Block> for BlockView {
    fn from(block: Block) -> Self {
        let block = Arc::new(block);
        let views = Vec::from_iter(block.transactions().map(|it| {
            TransactionView::new(
                it.payload(),
                it.position(),
                it.session().zip(it.number()),
                it.signer(),
            )
        }));
        let bookmark = c_text(&block.bookmark().to_string()).into_bytes_with_nul();
        Self {
            number: block.number().0,
            time_ns: block.time().map_or(0, nanoseconds),
            transactions: views.as_ptr(),
            count: views.len(),
            bookmark: bookmark.as_ptr().cast(),
            memory: Memory::keep(views, (block, bookmark)),
        }
    }
}

/// Starts a read, on a thread of the library's. With `since_ns` it first waits to find the block. `options` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_reader_open(
    client: ClientHandle,
    options: *const ReadOptions,
    reader: *mut ReaderHandle,
) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        let (options, handle) = unsafe { (options.as_ref(), out(reader, "reader")?) };
        let mut plan = ReadPlan::default();
        if let Some(it) = options {
            check_reserved(&it.reserved)?;
            // SAFETY: the same rules.
            let (after, shards) = unsafe {
                let after = (!it.after.is_null()).then(|| text(it.after, "after")).transpose()?;
                (after, array(it.shards, it.shard_count, "shards")?)
            };
            plan = ReadPlan::at(given(it.start), after, given(it.since_ns))?;
            plan = plan.with(it.follow, it.or_oldest, given(it.prefer), shards);
        }
        let (client, ready) = (client.get()?, ReadyList::new()?);
        let blocks = finish(client.connection.open_reader(plan))?;
        ready.put(0);
        handle
            .write(ReaderHandle { id: READERS.insert(Arc::new(Reader { client, blocks, ready })) });
        Ok(())
    })
}

fn given<T: Default + PartialEq>(value: T) -> Option<T> {
    (value != T::default()).then_some(value)
}

/// Gives the next block, whose `memory` you must release. It gives ARMA_AGAIN if none came within `timeout_ms`, and
/// ARMA_END after the last block or a failure. One thread at a time may wait here.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_reader_next(
    reader: ReaderHandle,
    timeout_ms: c_int,
    block: *mut BlockView,
) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        let block = unsafe { out(block, "block") }?;
        let Reader { blocks, ready, .. } = &*READERS.get(reader.id)?;
        let next = match wait_until(blocks.next(), deadline(timeout_ms)) {
            Some(next) => next?,
            None => {
                while ready.pop().is_some() {}
                let Poll::Ready(next) = poll_once(blocks.next(), &ready.waker(0)) else {
                    return Err(Failure::new(Code::Again, "no block has come yet"));
                };
                next?
            }
        };
        ready.put(0);
        block.write(next.ok_or_else(|| Failure::new(Code::End, "the read is finished"))?.into());
        Ok(())
    })
}

/// A descriptor for your event loop. When it is readable, call `arma_reader_next` until that gives ARMA_AGAIN.
/// Do not read or close it, and stop watching it before you close the reader.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn arma_reader_fd(reader: ReaderHandle, fd: *mut c_int) -> Code {
    call(|| {
        // SAFETY: the header's rules for pointers.
        unsafe { out(fd, "fd") }?.write(READERS.get(reader.id)?.ready.as_fd().as_raw_fd());
        Ok(())
    })
}

/// Blocks that it gave stay valid.
#[unsafe(no_mangle)]
pub extern "C" fn arma_reader_close(reader: ReaderHandle) -> Code {
    call(|| READERS.remove(reader.id)?.blocks.take().map(drop))
}
