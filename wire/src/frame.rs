//! Messages as bytes on a stream.
//!
//! A frame is three little-endian `u32`s (kind, head length, body length), the head, then the
//! body. The head is the message's archive. The body holds its transactions, if it has any, so
//! that they pass through a node without being copied.

use std::sync::Arc;

use bytes::Bytes;

use crate::archive::{Archivable, Malformed};
use crate::message::Parcel;
use crate::{Batch, Buffer, Carried, Message, Network, Transactions};

const PREFIX_BYTES: usize = 12;
/// Frames up to this size are read several at a time.
const STAGING_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("a frame claims {claimed} bytes, and this link allows {limit}")]
    TooLarge { claimed: u64, limit: usize },
    #[error("a frame has the unknown kind {0}")]
    UnknownKind(u32),
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

/// The most that a frame may hold after its prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit(pub usize);

impl Limit {
    /// Until the other end has said who it is.
    pub const GREETING: Self = Self(1024);
    /// Any `Configs` or `Reconfigure` fits, and so does the largest proposal.
    pub const CONFIGS: Self = Self((2 << 20) + Self::GREETING.0);

    pub fn from_clients(network: &Network) -> Self {
        Self(network.largest_frame_bytes() + Self::GREETING.0)
    }

    pub fn from_admins(network: &Network) -> Self {
        Self(Self::from_clients(network).0.max(Self::CONFIGS.0))
    }

    /// A parcel as large as a batch fits, with the index of each of its transactions.
    pub fn between_nodes(network: &Network) -> Self {
        Self(Self::from_nodes(network).0 + size_of::<u32>() * network.max_frame_transactions())
    }

    /// Any batch of the ledger fits.
    pub fn from_nodes(network: &Network) -> Self {
        let for_runs = Carried::MAX_BYTES + size_of::<u32>() * Network::MAX_BATCH_TRANSACTIONS;
        let for_runs = if network.takes_sessions() { for_runs } else { 0 };
        Self((network.largest_batch_bytes() + for_runs + Self::GREETING.0).max(Self::CONFIGS.0))
    }
}

/// A message ready to send: `head`, then `body`.
#[derive(Clone, Debug)]
pub struct Frame {
    /// The prefix and the head.
    pub head: Bytes,
    pub body: Bytes,
}

impl Frame {
    fn new(kind: u32, head: &[u8], body: Bytes) -> Self {
        let prefix = [kind, head.len() as u32, body.len() as u32].map(u32::to_le_bytes);
        Self { head: [prefix.as_flattened(), head].concat().into(), body }
    }

    pub fn size_bytes(&self) -> usize {
        self.head.len() + self.body.len()
    }

    pub fn to_vec(&self) -> Vec<u8> {
        [&self.head[..], &self.body[..]].concat()
    }
}

/// The head has the size of each list, and the body those lists back to back.
fn join_lists(kind: u32, lists: &[(Parcel, Transactions)]) -> Frame {
    let sized =
        |(parcel, list): &(Parcel, Transactions)| (parcel.clone(), list.archive().len() as u32);
    let body = match lists {
        [(_, only)] => only.archive().clone(),
        _ => Vec::from_iter(lists.iter().map(|(_, list)| &list.archive()[..])).concat().into(),
    };
    Frame::new(kind, &Vec::from_iter(lists.iter().map(sized)).to_archive(), body)
}

fn split_lists(head: &[u8], mut body: Bytes) -> Result<Vec<(Parcel, Transactions)>, Malformed> {
    let malformed = Malformed("list of parcels");
    let mut lists = Vec::new();
    for (parcel, size_bytes) in Vec::<(Parcel, u32)>::from_archive(head).map_err(|_| malformed)? {
        if size_bytes as usize > body.len() {
            return Err(malformed);
        }
        lists.push((parcel, Transactions::parse(body.split_to(size_bytes as usize))?));
    }
    if body.is_empty() { Ok(lists) } else { Err(malformed) }
}

/// Writes the encoder and the decoder from one table of kinds.
macro_rules! kinds {
    (
        plain: $($plain_kind:literal $plain:ident)*;
        shared: $($shared_kind:literal $shared:ident)*;
        with_transactions: $($list_kind:literal $list:ident)*;
        with_lists: $($lists_kind:literal $lists:ident)*;
        batch: $($batch_kind:literal $batch:ident)*;
    ) => {
        impl Message {
            pub fn to_frame(&self) -> Frame {
                match self {
                    $(Self::$plain(head) => Frame::new($plain_kind, &head.to_archive(), Bytes::new()),)*
                    $(Self::$shared(head) => {
                        Frame::new($shared_kind, &head.as_ref().to_archive(), Bytes::new())
                    })*
                    $(Self::$list(head, list) => {
                        Frame::new($list_kind, &head.to_archive(), list.archive().clone())
                    })*
                    $(Self::$lists(lists) => join_lists($lists_kind, lists),)*
                    $(Self::$batch(batch) => Frame::new($batch_kind, &[], batch.archive().clone()),)*
                }
            }

            /// The kind of message, for logs.
            pub fn name(&self) -> &'static str {
                match self {
                    $(Self::$plain(..) => stringify!($plain),)*
                    $(Self::$shared(..) => stringify!($shared),)*
                    $(Self::$list(..) => stringify!($list),)*
                    $(Self::$lists(..) => stringify!($lists),)*
                    $(Self::$batch(..) => stringify!($batch),)*
                }
            }

            fn from_parts(kind: u32, head: &[u8], body: Bytes) -> Result<Self, FrameError> {
                Ok(match kind {
                    $($plain_kind if body.is_empty() => Self::$plain(Archivable::from_archive(head)?),)*
                    $($shared_kind if body.is_empty() => {
                        Self::$shared(Arc::new(Archivable::from_archive(head)?))
                    })*
                    $($list_kind => {
                        Self::$list(Archivable::from_archive(head)?, Transactions::parse(body)?)
                    })*
                    $($lists_kind => Self::$lists(split_lists(head, body)?),)*
                    $($batch_kind if head.is_empty() => Self::$batch(Batch::parse(body)?),)*
                    _ => return Err(Malformed("frame").into()),
                })
            }
        }

        fn is_known(kind: u32) -> bool {
            [$($plain_kind,)* $($shared_kind,)* $($list_kind,)* $($lists_kind,)* $($batch_kind,)*]
                .contains(&kind)
        }
    };
}

// Kind 32 was a lone parcel in release 0.1.0, and must not be used again.
kinds! {
    plain: 1 Hello 2 Welcome 3 Goodbye 5 Answer 6 AskStatus 7 Status 8 Read 9 End
        12 Configs 13 AskConfigs 15 Verdict 16 Subscribe 17 Newest 18 Receipt
        19 AskHealth 20 Health 21 AskSessions 22 Sessions 23 ReadShards
        33 Tip 34 FetchBatches 35 Fetched 37 Retain 38 Share 39 Complaint 40 Sets
        42 Vote 43 RoundProof 44 Progress 45 FetchHeaders 46 Headers
        48 OutlineV1 49 Missed 51 Answers 53 Lacking 54 Inquiry 55 SessionsFor 56 Clock 57 Unheard
        58 Ping 59 Pong;
    shared: 10 Header 14 Reconfigure 41 Proposal 47 Change;
    with_transactions: 4 Submit 52 Outline;
    with_lists: 50 Parcels;
    batch: 11 Batch 36 Mend;
}

/// Cuts a stream into messages. Call [`Self::message`] until it gives `None`, then read into
/// [`Self::space`] and report the count to [`Self::filled`].
#[derive(Debug)]
pub struct Decoder {
    limit: Limit,
    staging: Box<[u8; STAGING_BYTES]>,
    staged: std::ops::Range<usize>,
    partial: Option<Partial>,
}

/// A frame whose prefix has been read. The rest goes straight to its own buffer.
#[derive(Debug)]
struct Partial {
    kind: u32,
    head_bytes: usize,
    buffer: Buffer,
    filled: usize,
}

impl Decoder {
    pub fn new(limit: Limit) -> Self {
        Self { limit, staging: Box::new([0; STAGING_BYTES]), staged: 0..0, partial: None }
    }

    pub fn set_limit(&mut self, limit: Limit) {
        self.limit = limit;
    }

    /// Whether part of a frame has arrived, and the rest has not.
    pub fn is_mid_frame(&self) -> bool {
        self.partial.is_some() || !self.staged.is_empty()
    }

    /// The size that the next frame claims, between its prefix's arrival and the call of
    /// [`Self::message`] that sets memory aside for it.
    pub fn claimed_bytes(&self) -> Option<u64> {
        let [_, head, body, ..] = self.staging[self.staged.clone()].as_chunks::<4>().0 else {
            return None;
        };
        Some(u64::from(u32::from_le_bytes(*head)) + u64::from(u32::from_le_bytes(*body)))
    }

    /// Where the next bytes go. Never empty once [`Self::message`] has given `None`.
    pub fn space(&mut self) -> &mut [u8] {
        if let Some(partial) = &mut self.partial {
            return &mut partial.buffer[partial.filled..];
        }
        self.staging.copy_within(self.staged.clone(), 0);
        self.staged = 0..self.staged.len();
        &mut self.staging[self.staged.end..]
    }

    pub fn filled(&mut self, count: usize) {
        match &mut self.partial {
            Some(partial) => partial.filled += count,
            None => self.staged.end += count,
        }
    }

    /// The next whole message. After an error the stream is lost.
    pub fn message(&mut self) -> Result<Option<Message>, FrameError> {
        if self.partial.is_none() {
            self.partial = self.begin_frame()?;
        }
        let Some(whole) = self.partial.take_if(|partial| partial.filled == partial.buffer.len())
        else {
            return Ok(None);
        };
        let mut body = whole.buffer.freeze();
        let head = body.split_to(whole.head_bytes);
        Message::from_parts(whole.kind, &head, body).map(Some)
    }

    fn begin_frame(&mut self) -> Result<Option<Partial>, FrameError> {
        let staged = &self.staging[self.staged.clone()];
        let [kind, head_bytes, body_bytes, ..] = staged.as_chunks::<4>().0 else {
            return Ok(None);
        };
        let [kind, head_bytes, body_bytes] =
            [*kind, *head_bytes, *body_bytes].map(u32::from_le_bytes);
        if !is_known(kind) {
            return Err(FrameError::UnknownKind(kind));
        }
        let claimed = u64::from(head_bytes) + u64::from(body_bytes);
        if claimed > self.limit.0 as u64 {
            return Err(FrameError::TooLarge { claimed, limit: self.limit.0 });
        }
        let mut buffer = Buffer::new(claimed as usize);
        let filled = buffer.len().min(staged.len() - PREFIX_BYTES);
        buffer[..filled].copy_from_slice(&staged[PREFIX_BYTES..][..filled]);
        self.staged.start += PREFIX_BYTES + filled;
        Ok(Some(Partial { kind, head_bytes: head_bytes as usize, buffer, filled }))
    }
}
