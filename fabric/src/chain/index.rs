//! What a gateway keeps on disk: for each signed block, all but its envelopes.
//!
//! ```text
//! file    "arma-fab"  version:u32  signatures per record:u32  network id:32  record*
//! record  Arma block:u64  batch id:32  previous hash:32  data hash:32
//!         (consenter:u32 signature:64)*  CRC-32 of the block's number and all that
//! ```
//!
//! Numbers are little-endian. Records have one size, and the first is block 1's, so a number gives
//! an offset. Everything here can be made again from the ledger and the other gateways, so it is
//! synced only now and then. Start-up checks what may have been unsynced, and cuts it at the first
//! bad record. A bad record before that stops the party when it is read.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use arma_wire::{BatchId, BlockNumber, NetworkId};
use bytes::{Buf, BufMut};

use crate::block::Hash;
use crate::keys::RawSignature;
use crate::{Error, proto};

const MAGIC: &[u8] = b"arma-fab";
const VERSION: u32 = 1;
const HEAD_BYTES: usize = 48;
/// At most this many records are unsynced.
const SYNC_EVERY: u64 = 1024;
pub(super) const REBUILD: &str = "delete this file and start the party, which makes it again";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub(crate) number: u64,
    /// The Arma block that orders the batch.
    pub(crate) source: BlockNumber,
    pub(crate) batch: BatchId,
    pub(super) previous_hash: Hash,
    pub(super) data_hash: Hash,
    /// By consenter. The first is this gateway's own, which others may still come to ask for.
    pub(super) signatures: Vec<(u32, RawSignature)>,
}

impl Record {
    pub(super) fn header(&self) -> proto::BlockHeader {
        proto::BlockHeader {
            number: self.number,
            previous_hash: self.previous_hash.to_vec(),
            data_hash: self.data_hash.to_vec(),
        }
    }

    fn encode(&self) -> Vec<u8> {
        let source = self.source.0.to_le_bytes();
        let mut bytes = [&source[..], &self.batch.0, &self.previous_hash, &self.data_hash].concat();
        for (consenter, signature) in &self.signatures {
            bytes.put_u32_le(*consenter);
            bytes.put_slice(signature);
        }
        bytes.put_u32_le(checksum(self.number, &bytes));
        bytes
    }

    /// `bytes` has a record's size.
    fn decode(number: u64, bytes: &[u8]) -> Option<Self> {
        fn array<const N: usize>(bytes: &mut &[u8]) -> [u8; N] {
            std::array::from_fn(|_| bytes.get_u8())
        }
        let (mut bytes, sum) = bytes.split_last_chunk()?;
        let bytes = (checksum(number, bytes) == u32::from_le_bytes(*sum)).then_some(&mut bytes)?;
        Some(Self {
            number,
            source: BlockNumber(bytes.get_u64_le()),
            batch: BatchId(array(bytes)),
            previous_hash: array(bytes),
            data_hash: array(bytes),
            signatures: Vec::from_iter(std::iter::from_fn(|| {
                Some((bytes.try_get_u32_le().ok()?, array(bytes)))
            })),
        })
    }
}

fn checksum(number: u64, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&number.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize()
}

#[derive(Debug)]
pub(super) struct Index {
    pub(super) path: PathBuf,
    file: File,
    record_bytes: usize,
}

impl Index {
    /// Takes the file for this process. Also gives the last record.
    pub(super) fn open(
        dir: &Path,
        network: NetworkId,
        quorum: usize,
    ) -> Result<(Self, Option<Record>), Error> {
        fs::create_dir_all(dir).map_err(Error::cannot("create", dir))?;
        let path = dir.join("blocks.index");
        let file = File::options().read(true).write(true).create(true).truncate(false).open(&path);
        let file = file.map_err(Error::cannot("open", &path))?;
        file.try_lock().map_err(|error| match error {
            TryLockError::Error(cause) => Error::cannot("lock", &path)(cause),
            TryLockError::WouldBlock => Error::in_file(
                dir,
                "this data folder is in use: another arma process is running the gateway on it; \
                 stop that process first",
            ),
        })?;
        let index = Self { path, file, record_bytes: 108 + 68 * quorum };
        let head = [MAGIC, &VERSION.to_le_bytes(), &(quorum as u32).to_le_bytes(), &network.0];
        let last = index.recover(&head.concat())?;
        Ok((index, last))
    }

    fn recover(&self, head: &[u8]) -> Result<Option<Record>, Error> {
        let size = self.file.metadata().map_err(Error::cannot("read", &self.path))?.len();
        let count = size.saturating_sub(HEAD_BYTES as u64) / self.record_bytes as u64;
        if count == 0 {
            self.file.write_all_at(head, 0).map_err(Error::cannot("write", &self.path))?;
        } else if self.read_at(0, HEAD_BYTES)? != head {
            let fault = "this is damaged, or from another network or another version of arma";
            return Err(Error::in_file(&self.path, format_args!("{fault}; {REBUILD}")));
        }
        let synced = count.saturating_sub(SYNC_EVERY);
        let tail = self.intact_from(synced + 1, count - synced)?;
        let kept = synced + tail.len() as u64;
        self.file.set_len(self.offset_of(kept + 1)).map_err(Error::cannot("cut", &self.path))?;
        self.sync()?;
        if kept == 0 { Ok(None) } else { Ok(self.read(kept, 1)?.pop()) }
    }

    pub(super) fn append(&self, record: &Record) -> Result<(), Error> {
        let written = self.file.write_all_at(&record.encode(), self.offset_of(record.number));
        written.map_err(Error::cannot("write", &self.path))?;
        if record.number.is_multiple_of(SYNC_EVERY) { self.sync() } else { Ok(()) }
    }

    pub(super) fn sync(&self) -> Result<(), Error> {
        self.file.sync_data().map_err(Error::cannot("sync", &self.path))
    }

    /// Records that have been appended, all of them.
    pub(super) fn read(&self, first: u64, count: u64) -> Result<Vec<Record>, Error> {
        let records = self.intact_from(first, count)?;
        let end = first + records.len() as u64;
        if end < first + count {
            let message = format_args!("the record of block {end} is damaged; {REBUILD}");
            return Err(Error::in_file(&self.path, message));
        }
        Ok(records)
    }

    fn intact_from(&self, first: u64, count: u64) -> Result<Vec<Record>, Error> {
        let bytes = self.read_at(self.offset_of(first), count as usize * self.record_bytes)?;
        let records = (first..).zip(bytes.chunks(self.record_bytes));
        Ok(records.map_while(|(number, bytes)| Record::decode(number, bytes)).collect())
    }

    fn read_at(&self, offset: u64, length: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, offset).map_err(Error::cannot("read", &self.path))?;
        Ok(bytes)
    }

    fn offset_of(&self, number: u64) -> u64 {
        HEAD_BYTES as u64 + (number - 1) * self.record_bytes as u64
    }
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    const NETWORK: NetworkId = NetworkId([1; 32]);

    fn record(number: u64) -> Record {
        Record {
            number,
            source: BlockNumber(2 * number),
            batch: BatchId([2; 32]),
            previous_hash: [3; 32],
            data_hash: [4; 32],
            signatures: vec![(7, [5; 64]), (0, [6; 64])],
        }
    }

    fn written(count: u64, damage: impl FnOnce(&Index)) -> TempDir {
        let dir = TempDir::new().unwrap();
        let (index, last) = Index::open(dir.path(), NETWORK, 2).unwrap();
        assert_eq!(last, None);
        (1..=count).for_each(|number| index.append(&record(number)).unwrap());
        damage(&index);
        dir
    }

    fn spoil(index: &Index, number: u64) {
        index.file.write_all_at(b"x", index.offset_of(number) + 20).unwrap();
    }

    #[test]
    fn what_a_power_cut_can_tear_is_cut() {
        let last_in = |dir: TempDir| Index::open(dir.path(), NETWORK, 2).unwrap().1;
        let shorten = |index: &Index| index.file.set_len(index.offset_of(9) + 50).unwrap();
        assert_eq!(last_in(written(9, |_| {})), Some(record(9)));
        assert_eq!(last_in(written(9, shorten)), Some(record(8)));
        assert_eq!(last_in(written(9, |index| spoil(index, 4))), Some(record(3)));
        assert_eq!(last_in(written(9, |index| spoil(index, 1))), None);
        assert_eq!(last_in(written(2048, |index| spoil(index, 1025))), Some(record(1024)));
    }

    #[test]
    fn older_damage_is_named_when_it_is_read() {
        let dir = written(1100, |index| spoil(index, 5));
        let (index, last) = Index::open(dir.path(), NETWORK, 2).unwrap();
        assert_eq!(last, Some(record(1100)));
        assert_eq!(index.read(3, 2).unwrap(), [record(3), record(4)]);
        let error = index.read(3, 9).unwrap_err().to_string();
        assert!(error.contains("blocks.index: the record of block 5 is damaged"), "{error}");
    }

    #[test]
    fn another_network_s_index_and_one_in_use_are_refused() {
        let dir = written(1, |_| {});
        let error = |network| Index::open(dir.path(), network, 2).unwrap_err().to_string();
        assert!(error(NetworkId([9; 32])).contains("another network"));
        let _first = Index::open(dir.path(), NETWORK, 2).unwrap();
        assert!(error(NETWORK).contains("in use"));
    }
}
