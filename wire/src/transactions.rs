//! Many transactions in one buffer, read in place.
//!
//! The buffer is an rkyv archive: the transactions back to back, the offset at which each
//! ends, then the root. A client's frame and a batch differ only in the root.

use std::fmt;

use bytes::Bytes;
use rkyv::primitive::ArchivedU32;
use rkyv::rancor::{Failure, Fallible, Panic};
use rkyv::ser::{Positional, Writer};
use rkyv::vec::{ArchivedVec, VecResolver};
use rkyv::{Archive, Place, Serialize};

use crate::Buffer;
use crate::archive::Malformed;

const END_BYTES: usize = size_of::<u32>();
/// Enough for the root of a frame or a batch.
const ROOT_ROOM_BYTES: usize = 160;

#[derive(Clone, PartialEq, Eq)]
pub struct Transactions {
    archive: Bytes,
    run_bytes: usize,
    count: usize,
}

impl Transactions {
    /// Reads the body of a frame.
    pub fn parse(archive: Bytes) -> Result<Self, Malformed> {
        let malformed = Malformed("list of transactions");
        let table = rkyv::access::<ArchivedTable, Failure>(&archive).map_err(|_| malformed)?;
        Self::in_place(&archive, table, size_of::<ArchivedTable>()).ok_or(malformed)
    }

    /// Accepts only the one layout that the builder writes, so equal lists have equal bytes.
    pub(crate) fn in_place(archive: &Bytes, table: &ArchivedTable, root: usize) -> Option<Self> {
        let (run, ends) = (table.run.as_slice(), table.ends.as_slice());
        let canonical = run.as_ptr() == archive.as_ptr()
            && ends.as_ptr().cast() == run.as_ptr_range().end
            && run.len() + size_of_val(ends) + root == archive.len()
            && ends.is_sorted()
            && ends.last().map_or(0, |end| end.to_native() as usize) == run.len();
        canonical.then(|| Self {
            archive: archive.clone(),
            run_bytes: run.len(),
            count: ends.len(),
        })
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The bytes of the transactions and their offsets: what size limits count.
    pub fn size_bytes(&self) -> usize {
        self.run_bytes + END_BYTES * self.count
    }

    /// What a transaction of this length adds to [`Self::size_bytes`].
    pub const fn size_of_one(transaction_bytes: usize) -> usize {
        transaction_bytes + END_BYTES
    }

    /// # Panics
    /// If `index` is not below [`Self::len`].
    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        let end_of = |index: usize| u32::from_le_bytes(self.ends()[index]) as usize;
        &self.archive[index.checked_sub(1).map_or(0, end_of)..end_of(index)]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        let (run, mut start) = (&self.archive[..self.run_bytes], 0);
        self.ends().iter().map(move |end| {
            let end = u32::from_le_bytes(*end) as usize;
            &run[std::mem::replace(&mut start, end)..end]
        })
    }

    /// The bytes that are sent and stored.
    pub fn archive(&self) -> &Bytes {
        &self.archive
    }

    #[inline]
    fn ends(&self) -> &[[u8; END_BYTES]] {
        self.archive[self.run_bytes..self.size_bytes()].as_chunks().0
    }
}

impl fmt::Debug for Transactions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} transactions in {} bytes", self.count, self.size_bytes())
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Transactions {
    fn from_iter<I: IntoIterator<Item = T>>(transactions: I) -> Self {
        TransactionsBuilder::from_iter(transactions).finish()
    }
}

/// Writes transactions straight to their place in the archive.
#[derive(Debug, Default)]
pub struct TransactionsBuilder {
    output: Output,
    ends: Vec<[u8; END_BYTES]>,
}

impl TransactionsBuilder {
    /// A builder that copies nothing twice while [`Self::size_bytes`] stays within `size_bytes`.
    pub fn with_capacity(size_bytes: usize) -> Self {
        let buffer = Buffer::new(size_bytes + ROOT_ROOM_BYTES);
        Self { output: Output { buffer, position: 0 }, ends: Vec::new() }
    }

    #[inline]
    pub fn push(&mut self, transaction: &[u8]) {
        self.push_unwritten(transaction.len()).copy_from_slice(transaction);
    }

    /// Adds all of `list` with one copy.
    ///
    /// # Panics
    /// If the list grows to 4 GiB.
    pub fn append(&mut self, list: &Transactions) {
        let start = self.output.position;
        let moved = |end: &[u8; END_BYTES]| offset(start + u32::from_le_bytes(*end) as usize);
        self.ends.extend(list.ends().iter().map(moved));
        self.output.advance(list.run_bytes).copy_from_slice(&list.archive[..list.run_bytes]);
    }

    /// Adds a transaction, every byte of which the caller then writes.
    ///
    /// # Panics
    /// If the list grows to 4 GiB.
    #[inline]
    pub fn push_unwritten(&mut self, len: usize) -> &mut [u8] {
        self.ends.push(offset(self.output.position + len));
        self.output.advance(len)
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        self.ends.iter().map(move |end| {
            let end = u32::from_le_bytes(*end) as usize;
            &self.output.buffer[std::mem::replace(&mut start, end)..end]
        })
    }

    /// See [`Transactions::size_bytes`].
    pub fn size_bytes(&self) -> usize {
        self.output.position + END_BYTES * self.ends.len()
    }

    /// The body of a frame.
    pub fn finish(self) -> Transactions {
        self.finish_with(&[], |table, _| table)
    }

    /// Ends the archive with `trailer`, and the root that `root` makes from the table and all before it.
    pub(crate) fn finish_with<R>(
        self,
        trailer: &[u8],
        root: impl FnOnce(Table, &[u8]) -> R,
    ) -> Transactions
    where
        R: Serialize<rkyv::rancor::Strategy<Output, Panic>>,
    {
        let Self { mut output, ends } = self;
        let (run_bytes, count) = (output.position, ends.len());
        output.advance(END_BYTES * count).copy_from_slice(ends.as_flattened());
        output.advance(trailer.len()).copy_from_slice(trailer);
        let table = Table { run: Written::new(0, run_bytes), ends: Written::new(run_bytes, count) };
        let root = root(table, &output.buffer[..output.position]);
        let Ok(_) = rkyv::api::serialize_using::<_, Panic>(&root, &mut output);
        output.buffer.resize(output.position);
        Transactions { archive: output.buffer.freeze(), run_bytes, count }
    }
}

#[inline]
fn offset(position: usize) -> [u8; END_BYTES] {
    u32::try_from(position).expect("a list stays below 4 GiB").to_le_bytes()
}

impl<T: AsRef<[u8]>> FromIterator<T> for TransactionsBuilder {
    fn from_iter<I: IntoIterator<Item = T>>(transactions: I) -> Self {
        let mut builder = Self::default();
        for transaction in transactions {
            builder.push(transaction.as_ref());
        }
        builder
    }
}

/// Archives as `{ run: Vec<u8>, ends: Vec<u32> }` would.
#[derive(Archive, Serialize)]
pub(crate) struct Table {
    run: Written<u8>,
    ends: Written<ArchivedU32>,
}

/// A vector whose items are in the archive already.
pub(crate) struct Written<T> {
    position: usize,
    len: usize,
    items: std::marker::PhantomData<T>,
}

impl<T> Written<T> {
    fn new(position: usize, len: usize) -> Self {
        Self { position, len, items: std::marker::PhantomData }
    }
}

impl<T: rkyv::Portable> Archive for Written<T> {
    type Archived = ArchivedVec<T>;
    type Resolver = VecResolver;

    fn resolve(&self, resolver: VecResolver, out: Place<Self::Archived>) {
        ArchivedVec::resolve_from_len(self.len, resolver, out);
    }
}

impl<T: rkyv::Portable, S: Fallible + ?Sized> Serialize<S> for Written<T> {
    fn serialize(&self, _: &mut S) -> Result<VecResolver, S::Error> {
        Ok(VecResolver::from_pos(self.position))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Output {
    buffer: Buffer,
    position: usize,
}

impl Output {
    #[inline]
    fn advance(&mut self, len: usize) -> &mut [u8] {
        let start = self.position;
        self.position += len;
        if self.position > self.buffer.len() {
            self.buffer.resize(self.position.max(2 * self.buffer.len()));
        }
        &mut self.buffer[start..self.position]
    }
}

impl Positional for Output {
    fn pos(&self) -> usize {
        self.position
    }
}

impl<E> Writer<E> for Output {
    fn write(&mut self, bytes: &[u8]) -> Result<(), E> {
        self.advance(bytes.len()).copy_from_slice(bytes);
        Ok(())
    }
}
