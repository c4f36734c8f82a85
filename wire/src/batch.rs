//! A batch: one link in a shard's chain. The same bytes are hashed, sent, logged and served.

use bytes::Bytes;
use rkyv::rancor::Failure;
use rkyv::{Archive, Deserialize, Serialize};

use crate::archive::{Archivable, Malformed};
use crate::transactions::Table;
use crate::{
    BatchId, ConfigNumber, Digest, Height, ShardId, Term, Transactions, TransactionsBuilder,
};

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
}

impl Batch {
    pub fn seal(place: BatchPlace, transactions: TransactionsBuilder) -> Self {
        let (count, size_bytes) = (transactions.len() as u32, transactions.size_bytes() as u32);
        let mut header = BatchHeader { place, count, size_bytes, digest: Digest::default() };
        let transactions = transactions.finish_with(|table, contents| {
            header.digest = digest_of(contents);
            Root { table, header }
        });
        Self { header, id: header.id(), transactions }
    }

    pub fn parse(archive: Bytes) -> Result<Self, Malformed> {
        let read = || {
            let root = rkyv::access::<ArchivedRoot, Failure>(&archive).ok()?;
            let header = rkyv::deserialize::<BatchHeader, Failure>(&root.header).ok()?;
            let transactions =
                Transactions::in_place(&archive, &root.table, size_of::<ArchivedRoot>())?;
            let as_stated = header.count as usize == transactions.len()
                && header.size_bytes as usize == transactions.size_bytes();
            as_stated.then(|| Self { header, id: header.id(), transactions })
        };
        read().ok_or(Malformed("batch"))
    }

    /// Hashes the whole batch and compares it with the header's digest.
    pub fn is_intact(&self) -> bool {
        digest_of(self.transactions.contents()) == self.header.digest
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

fn digest_of(contents: &[u8]) -> Digest {
    Digest(blake3::hash(contents).into())
}
