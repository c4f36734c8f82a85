//! A batch: one link in a shard's chain. The same bytes are hashed, sent, logged and served.
//!
//! A batch *with runs* has a second table after the offsets: the index of each entry's first payload.
//! Its digest is made in another way too, so release 0.1.0 can never take it for a plain batch.

use bytes::Bytes;
use rkyv::rancor::Failure;
use rkyv::{Archive, Deserialize, Serialize};

use crate::archive::{Archivable, Malformed};
use crate::rules::is_of_a_session;
use crate::session::payloads_in;
use crate::transactions::Table;
use crate::{
    BatchId, ConfigNumber, Digest, Height, Network, ShardId, Term, Transactions,
    TransactionsBuilder,
};

const FIRST_BYTES: usize = size_of::<u32>();

/// Where in its shard's chain a batch goes, and under whose authority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct BatchPlace {
    pub config: ConfigNumber,
    pub shard: ShardId,
    pub term: Term,
    pub height: Height,
    pub previous: BatchId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct BatchHeader {
    pub place: BatchPlace,
    /// Of its payloads, which in a batch with runs are not its entries.
    pub count: u32,
    /// See [`Transactions::size_bytes`].
    pub size_bytes: u32,
    /// BLAKE3 over the transactions and their offsets.
    pub digest: Digest,
}

impl BatchHeader {
    pub fn id(&self) -> BatchId {
        BatchId(self.digest_as("arma batch").0)
    }
}

#[derive(Archive, Serialize)]
struct Root {
    table: Table,
    header: BatchHeader,
}

/// A well-formed batch. Whether it matches its digest is for [`Batch::is_intact`] to say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    header: BatchHeader,
    id: BatchId,
    transactions: Transactions,
    has_runs: bool,
}

impl Batch {
    /// A batch of plain transactions.
    pub fn seal(place: BatchPlace, transactions: TransactionsBuilder) -> Self {
        let count = transactions.len() as u32;
        Self::seal_with(place, transactions, &[], count)
    }

    /// In the form that its entries call for on this network.
    pub fn seal_on(network: &Network, place: BatchPlace, entries: TransactionsBuilder) -> Self {
        if !calls_for_runs(network, entries.iter()) {
            return Self::seal(place, entries);
        }
        let (firsts, count) = firsts_of(entries.iter());
        Self::seal_with(place, entries, firsts.as_flattened(), count)
    }

    fn seal_with(
        place: BatchPlace,
        entries: TransactionsBuilder,
        firsts: &[u8],
        count: u32,
    ) -> Self {
        let (size_bytes, len) = (entries.size_bytes() as u32, entries.len());
        let mut header = BatchHeader { place, count, size_bytes, digest: Digest::default() };
        let has_runs = !firsts.is_empty();
        let transactions = entries.finish_with(firsts, |table, contents| {
            header.digest = digest_of(contents, has_runs.then_some(len));
            Root { table, header }
        });
        Self { header, id: header.id(), transactions, has_runs }
    }

    pub fn parse(archive: Bytes) -> Result<Self, Malformed> {
        let read = || {
            let root = rkyv::access::<ArchivedRoot, Failure>(&archive).ok()?;
            let header = rkyv::deserialize::<BatchHeader, Failure>(&root.header).ok()?;
            let rest_bytes = archive.len().checked_sub(header.size_bytes as usize)?;
            let transactions = Transactions::in_place(&archive, &root.table, rest_bytes)?;
            let table =
                archive.get(transactions.size_bytes()..archive.len() - size_of_val(root))?;
            let has_runs = !table.is_empty();
            let as_stated = match has_runs.then(|| firsts_of(transactions.iter())) {
                Some((firsts, count)) => firsts.as_flattened() == table && count == header.count,
                None => header.count as usize == transactions.len(),
            };
            as_stated.then(|| Self { header, id: header.id(), transactions, has_runs })
        };
        read().ok_or(Malformed("batch"))
    }

    /// Hashes the whole batch and compares it with the header's digest.
    pub fn is_intact(&self) -> bool {
        let entries = self.has_runs.then_some(self.transactions.len());
        digest_of(self.contents(), entries) == self.header.digest
    }

    pub fn has_runs(&self) -> bool {
        self.has_runs
    }

    /// Whether it has the form that [`Self::seal_on`] would give it.
    pub fn is_in_form(&self, network: &Network) -> bool {
        self.has_runs == calls_for_runs(network, self.transactions.iter())
    }

    /// The index of each entry's first payload. There are none unless it has runs.
    pub fn firsts(&self) -> impl Iterator<Item = u32> {
        let table = &self.contents()[self.transactions.size_bytes()..];
        table.as_chunks().0.iter().map(|first| u32::from_le_bytes(*first))
    }

    /// What the digest covers.
    pub(crate) fn contents(&self) -> &[u8] {
        &self.archive()[..self.archive().len() - size_of::<ArchivedRoot>()]
    }

    pub fn header(&self) -> &BatchHeader {
        &self.header
    }

    pub fn place(&self) -> &BatchPlace {
        &self.header.place
    }

    pub fn height(&self) -> Height {
        self.header.place.height
    }

    pub fn id(&self) -> BatchId {
        self.id
    }

    pub fn transactions(&self) -> &Transactions {
        &self.transactions
    }

    /// The bytes that are sent and stored.
    pub fn archive(&self) -> &Bytes {
        self.transactions.archive()
    }
}

fn calls_for_runs<'a>(network: &Network, mut entries: impl Iterator<Item = &'a [u8]>) -> bool {
    network.takes_sessions() && entries.any(is_of_a_session)
}

/// With the count of all payloads.
fn firsts_of<'a>(entries: impl Iterator<Item = &'a [u8]>) -> (Vec<[u8; FIRST_BYTES]>, u32) {
    let mut count = 0u32;
    let first = |entry| {
        let first = count;
        count = count.saturating_add(payloads_in(entry));
        first.to_le_bytes()
    };
    (entries.map(first).collect(), count)
}

/// `entries` is given for a batch with runs.
fn digest_of(contents: &[u8], entries: Option<usize>) -> Digest {
    let root = Digest(blake3::hash(contents).into());
    entries.map_or(root, |entries| digest_with_runs(root, entries as u32))
}

/// BLAKE3's mode for deriving keys shares no output with the plain hash of any bytes.
pub(crate) fn digest_with_runs(root: Digest, entries: u32) -> Digest {
    Digest(blake3::derive_key(
        "arma batch with runs",
        &[&root.0[..], &entries.to_le_bytes()].concat(),
    ))
}
