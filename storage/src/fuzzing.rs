//! A way to feed any bytes to the record decoder, with no disk.

use std::io;

use arma_wire::NetworkId;
use futures_lite::future::block_on;

use crate::format::{FileHeader, HEAD_BYTES, Head, MARK};
use crate::name::{FileKind, FileName};
use crate::{Log, ReadDisk, Span};

const NETWORK: NetworkId = NetworkId([0; 32]);
const FIRST: FileName = FileName { sequence: 1, kind: FileKind::Records { first: 1 }, salt: 0 };

/// Recovers, checks and reads a log whose only segment, from key 1, is `bytes`. Then does so
/// again with the file header and each head's checksum put right, which no fuzzer would manage.
/// Returns how many records the second pass could read.
pub fn fuzz_segment(bytes: &[u8]) -> usize {
    exercise(bytes);
    let mut forged = bytes.to_vec();
    if let Some(header) = forged.first_chunk_mut() {
        *header = FileHeader::new(FIRST, NETWORK).encode();
    }
    for offset in 0..forged.len() {
        if let Some(head) = forged[offset..].first_chunk_mut::<HEAD_BYTES>()
            && head.starts_with(&MARK)
        {
            Head::stamp(head, FIRST.salt, offset as u64);
        }
    }
    exercise(&forged)
}

fn exercise(bytes: &[u8]) -> usize {
    block_on(async {
        let Ok((log, recovered)) = Log::open_read_only(OneFile(bytes), NETWORK).await else {
            return 0;
        };
        assert!(log.check().await.is_ok(), "a file that opens can be checked");
        let mut readable = 0;
        for key in recovered.keys.into_iter().flatten() {
            let run = log.read(Span { first: key, last: 0, budget_bytes: 256 }).await;
            assert!(!run.records.is_empty() || run.damage.is_some(), "a segment has no gap");
            readable += usize::from(!run.records.is_empty());
        }
        readable
    })
}

struct OneFile<'a>(&'a [u8]);

impl ReadDisk for OneFile<'_> {
    fn path_of(&self, name: &str) -> String {
        name.to_owned()
    }

    async fn list(&self) -> io::Result<Vec<String>> {
        Ok(vec![FIRST.to_string()])
    }

    async fn size(&self, _: &str) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    async fn read_at(&self, _: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        io::Read::read(&mut self.0.get(offset as usize..).unwrap_or_default(), into)
    }
}
