//! Transactions and seeks, as a client writes them.

use super::consortium::CHANNEL;
use super::identity::{Identity, unix_seconds};
use super::protobuf::{bytes, message, number};

#[derive(Clone)]
pub(super) struct Draft<'a> {
    pub(super) signer: &'a Identity,
    pub(super) creator: Vec<u8>,
    pub(super) kind: u64,
    pub(super) channel: &'static str,
    pub(super) timestamp: Option<u64>,
    pub(super) tls_hash: Vec<u8>,
    pub(super) data: Vec<u8>,
}

#[derive(Clone, Copy)]
pub(super) enum Place {
    Newest,
    Oldest,
    At(u64),
    Next,
}

/// Fields to add to a seek's data.
pub(super) const FAIL_IF_NOT_READY: &[u8] = b"\x18\x01";
pub(super) const BEST_EFFORT: &[u8] = b"\x20\x01";
pub(super) const HEADERS_ONLY: &[u8] = b"\x28\x01";

impl<'a> Draft<'a> {
    pub(super) fn transaction(signer: &'a Identity, data: impl Into<Vec<u8>>) -> Self {
        let (creator, timestamp, data) = (signer.creator(), Some(unix_seconds()), data.into());
        Self { signer, creator, kind: 3, channel: CHANNEL, timestamp, tls_hash: Vec::new(), data }
    }

    pub(super) fn seek(signer: &'a Identity, start: Place, stop: Place, more: &[u8]) -> Self {
        let position = |place| match place {
            Place::Newest => bytes(1, ""),
            Place::Oldest => bytes(2, ""),
            Place::At(block) => message(3, &[number(1, block)]),
            Place::Next => bytes(4, ""),
        };
        let data = [&bytes(1, position(start)), &bytes(2, position(stop)), more].concat();
        Self { kind: 5, ..Self::transaction(signer, data) }
    }

    pub(super) fn payload(&self) -> Vec<u8> {
        let timestamp = self.timestamp.map(|seconds| message(3, &[number(1, seconds)]));
        let channel = [
            number(1, self.kind),
            timestamp.unwrap_or_default(),
            bytes(4, self.channel),
            bytes(8, &self.tls_hash),
        ];
        let signature = message(2, &[bytes(1, &self.creator), bytes(2, "nonce")]);
        [message(1, &[message(1, &channel), signature]), bytes(2, &self.data)].concat()
    }

    pub(super) fn signed(&self) -> Vec<u8> {
        self.with_signature(&self.signer.sign(&self.payload(), false))
    }

    pub(super) fn with_signature(&self, signature: &[u8]) -> Vec<u8> {
        [bytes(1, self.payload()), bytes(2, signature)].concat()
    }
}

pub(super) fn transactions(signer: &Identity, label: &str, count: usize) -> Vec<Vec<u8>> {
    let lines = crate::cluster::lines(label, count).into_iter();
    lines.map(|line| Draft::transaction(signer, line).signed()).collect()
}
