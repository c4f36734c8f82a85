//! The Fabric chain: a block for each ordered batch, with a quorum's signatures.
//!
//! Every gateway derives the same headers from its own party's ledger (`follow`), and signs them.
//! It gets the others' signatures from their gateways (`swap`). A block with a quorum is sealed:
//! its record goes to the `index`, and readers may have it. The envelopes stay in the ledger.
//!
//! One thread derives and seals. The others only read, and take the lock once for a block.

mod feed;
mod follow;
mod index;
pub(crate) mod swap;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use arma_wire::units::Size;
use arma_wire::{BatchId, BlockNumber, NetworkId, Transactions};
use bytes::Bytes;
use tokio::sync::watch;

use self::feed::Fed;
pub(crate) use self::feed::{Feed, FeedError};
pub(crate) use self::follow::follow;
use self::index::Index;
pub(crate) use self::index::Record;
use crate::Error;
use crate::block::{self, Hash};
use crate::channel::Channel;
use crate::keys::{RawSignature, SigningKey};

/// The most that waits for signatures, and the most that is kept for readers near the end.
const PENDING_BYTES: usize = 64 << 20;
const RECENT_BYTES: usize = 16 << 20;
/// What a block counts for besides its envelopes.
const BLOCK_BYTES: usize = 16 << 10;
/// The index is synced after this much at the latest.
const SYNC_BYTES: usize = 256 << 20;
/// The most of its own signatures that a gateway looks up at a time.
const SIGNATURE_RUN: u64 = 256;
const SIGNATURE_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(crate) struct Chain {
    channel: Arc<Channel>,
    consenter: u32,
    key: SigningKey,
    index: Index,
    /// Well below what the ledger keeps, so that what a power cut undoes can be derived again.
    sync_bytes: usize,
    state: Mutex<State>,
    /// How many blocks have a header, and how many are sealed. Both count block 0.
    derived: watch::Sender<u64>,
    height: watch::Sender<u64>,
    /// The ledger is out of reach.
    stalled: watch::Sender<bool>,
}

#[derive(Debug)]
struct State {
    tip: Option<Tip>,
    pending: VecDeque<Block>,
    pending_bytes: usize,
    recent: VecDeque<Arc<Block>>,
    recent_bytes: usize,
    unsynced_bytes: usize,
}

/// The newest derived block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tip {
    number: u64,
    pub(crate) source: BlockNumber,
    batch: BatchId,
    header_hash: Hash,
}

impl Tip {
    fn of(record: &Record) -> Self {
        let Record { number, source, batch, .. } = *record;
        Self { number, source, batch, header_hash: block::header_hash(&record.header()) }
    }
}

#[derive(Debug)]
struct Block {
    record: Record,
    envelopes: Transactions,
    /// Encoded for the first reader, and shared with the rest.
    delivery: OnceLock<Bytes>,
}

impl Block {
    fn weight_bytes(&self) -> usize {
        BLOCK_BYTES + self.envelopes.size_bytes()
    }
}

impl Chain {
    pub(crate) fn open(
        dir: &Path,
        network: NetworkId,
        channel: Arc<Channel>,
        consenter: u32,
        key: SigningKey,
        ledger_size: Option<Size>,
    ) -> Result<Self, Error> {
        let (index, last) = Index::open(dir, network, channel.quorum())?;
        let tip = last.as_ref().map(Tip::of);
        let height = tip.map_or(1, |tip| tip.number + 1);
        let (pending, recent) = Default::default();
        Ok(Self {
            channel,
            consenter,
            key,
            index,
            sync_bytes: ledger_size.map_or(SYNC_BYTES, |size| SYNC_BYTES.min(size.bytes() / 8)),
            state: Mutex::new(State {
                tip,
                pending,
                pending_bytes: 0,
                recent,
                recent_bytes: 0,
                unsynced_bytes: 0,
            }),
            derived: watch::Sender::new(height),
            height: watch::Sender::new(height),
            stalled: watch::Sender::new(false),
        })
    }

    pub(crate) fn close(&self) -> Result<(), Error> {
        self.index.sync()
    }

    pub(crate) fn height(&self) -> u64 {
        *self.height.borrow()
    }

    pub(crate) fn tip(&self) -> Option<Tip> {
        self.state().tip
    }

    pub(crate) fn is_stalled(&self) -> bool {
        *self.stalled.borrow()
    }

    /// Warns, for ever, while the next block lacks signatures. The parties look healthy meanwhile.
    pub(crate) async fn watch_signatures(&self) {
        loop {
            let number = self.height();
            self.until_derived(number).await;
            tokio::time::sleep(SIGNATURE_PATIENCE).await;
            let state = self.state();
            if let Some(block) = state.pending.front().filter(|it| it.record.number == number) {
                let signers = Vec::from_iter(block.record.signatures.iter().map(|(id, _)| *id));
                tracing::warn!(
                    "Fabric block {number} is signed only by consenters {signers:?}, and no peer \
                     gets it until {} have signed; see that the other gateways run",
                    self.channel.quorum()
                );
            }
        }
    }

    pub(crate) async fn until_stalled(&self) {
        until(&self.stalled, |is_stalled| *is_stalled).await;
    }

    pub(crate) async fn until_sealed(&self, number: u64) {
        until(&self.height, |height| *height > number).await;
    }

    /// The message that delivers a sealed block, if that is still in memory.
    pub(crate) fn recent(&self, number: u64) -> Option<Bytes> {
        let block = {
            let recent = &self.state().recent;
            let at = number.checked_sub(recent.front()?.record.number)?;
            recent.get(usize::try_from(at).ok()?)?.clone()
        };
        let encode = || self.delivery(&block.record, Some(&block.envelopes));
        Some(block.delivery.get_or_init(encode).clone())
    }

    /// The record of a sealed block other than block 0.
    pub(crate) fn record(&self, number: u64) -> Result<Record, Error> {
        Ok(self.index.read(number, 1)?.swap_remove(0))
    }

    pub(crate) fn delivery(&self, record: &Record, envelopes: Option<&Transactions>) -> Bytes {
        let encode = |(id, raw): &(u32, RawSignature)| {
            Some((*id, self.channel.consenter(*id)?.key().encode(raw)))
        };
        block::delivery(&record.header(), envelopes, record.signatures.iter().filter_map(encode))
    }

    /// Says whether that was news.
    fn set_stalled(&self, is_stalled: bool) -> bool {
        self.stalled.send_if_modified(|was| std::mem::replace(was, is_stalled) != is_stalled)
    }

    async fn room(&self) {
        while self.state().pending_bytes >= PENDING_BYTES {
            self.until_sealed(self.height()).await;
        }
    }

    async fn until_derived(&self, number: u64) {
        until(&self.derived, |derived| *derived > number).await;
    }

    /// Makes and signs the next block's header.
    fn derive(&self, Fed { number, source, batch }: Fed) -> Result<(), Error> {
        let (dialect, envelopes) = (self.channel.dialect, batch.transactions().clone());
        let previous = self.tip().map(|tip| tip.header_hash);
        let mut record = Record {
            number,
            source,
            batch: batch.id(),
            previous_hash: previous.unwrap_or(self.channel.genesis_header_hash),
            data_hash: dialect.data_hash(envelopes.iter()),
            signatures: Vec::new(),
        };
        let signature = self.key.sign(&dialect.statement(self.consenter, &record.header()))?;
        record.signatures.push((self.consenter, signature));

        let block = Block { record, envelopes, delivery: OnceLock::new() };
        let mut state = self.state();
        state.tip = Some(Tip::of(&block.record));
        state.pending_bytes += block.weight_bytes();
        state.pending.push_back(block);
        drop(state);
        self.derived.send_replace(number + 1);
        self.seal()
    }

    /// This gateway's signatures on some blocks from `first`, which is derived and not 0.
    fn own_signatures(&self, first: u64) -> Result<Vec<RawSignature>, Error> {
        let (height, own) = (self.height(), |record: &Record| record.signatures[0].1);
        if first < height {
            let records = self.index.read(first, SIGNATURE_RUN.min(height - first))?;
            return Ok(records.iter().map(own).collect());
        }
        let state = self.state();
        let blocks = state.pending.iter().skip((first - height) as usize);
        Ok(blocks.take(SIGNATURE_RUN as usize).map(|block| own(&block.record)).collect())
    }

    /// Takes a signature on a derived block if that needs it. `false` if it is a false one.
    fn add_signature(&self, number: u64, id: u32, raw: RawSignature) -> Result<bool, Error> {
        let Some(at) = number.checked_sub(self.height()).map(|at| at as usize) else {
            return Ok(true);
        };
        let needs_it = |block: &&Block| {
            let held = &block.record.signatures;
            held.len() < self.channel.quorum() && held.iter().all(|(other, _)| *other != id)
        };
        let header = self.state().pending.get(at).filter(needs_it).map(|it| it.record.header());
        let Some(header) = header else { return Ok(true) };
        let statement = self.channel.dialect.statement(id, &header);
        let key = self.channel.consenter(id).map(|consenter| consenter.key());
        if !key.is_some_and(|key| key.verifies(&statement, &key.encode(&raw))) {
            return Ok(false);
        }
        self.state().pending[at].record.signatures.push((id, raw));
        self.seal().map(|()| true)
    }

    fn seal(&self) -> Result<(), Error> {
        let has_quorum = |block: &mut Block| block.record.signatures.len() == self.channel.quorum();
        loop {
            let Some(block) = self.state().pending.pop_front_if(has_quorum) else { return Ok(()) };
            self.index.append(&block.record)?;
            let (height, mut state) = (block.record.number + 1, self.state());
            state.pending_bytes -= block.weight_bytes();
            while state.recent_bytes >= RECENT_BYTES
                && let Some(oldest) = state.recent.pop_front()
            {
                state.recent_bytes -= oldest.weight_bytes();
            }
            state.recent_bytes += block.weight_bytes();
            state.unsynced_bytes += block.weight_bytes();
            let is_sync_due = state.unsynced_bytes >= self.sync_bytes;
            if is_sync_due {
                state.unsynced_bytes = 0;
            }
            state.recent.push_back(Arc::new(block));
            drop(state);
            if is_sync_due {
                self.index.sync()?;
            }
            self.height.send_replace(height);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn until<T>(value: &watch::Sender<T>, holds: impl FnMut(&T) -> bool) {
    // The wait fails only without a sender, and that is borrowed here.
    drop(value.subscribe().wait_for(holds).await);
}
