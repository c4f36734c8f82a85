//! Fabric's protobuf messages, with only the fields that a gateway uses.
//!
//! Envelopes are not among them. Those come by the thousand and from anyone, and are read in place
//! by `fields`.

pub(crate) mod config;
pub(crate) mod fields;

use prost::{Message, Oneof};

#[derive(Message)]
pub(crate) struct Block {
    #[prost(message, tag = "1")]
    pub(crate) header: Option<BlockHeader>,
    #[prost(message, tag = "2")]
    pub(crate) data: Option<Entries>,
}

#[derive(Message)]
pub(crate) struct BlockHeader {
    #[prost(uint64, tag = "1")]
    pub(crate) number: u64,
    #[prost(bytes, tag = "2")]
    pub(crate) previous_hash: Vec<u8>,
    #[prost(bytes, tag = "3")]
    pub(crate) data_hash: Vec<u8>,
}

/// `BlockData` and `BlockMetadata`.
#[derive(Message)]
pub(crate) struct Entries {
    #[prost(bytes, repeated, tag = "1")]
    pub(crate) entries: Vec<Vec<u8>>,
}

#[derive(Message)]
pub(crate) struct Metadata {
    #[prost(bytes, tag = "1")]
    pub(crate) value: Vec<u8>,
    #[prost(message, repeated, tag = "2")]
    pub(crate) signatures: Vec<MetadataSignature>,
}

#[derive(Message)]
pub(crate) struct MetadataSignature {
    #[prost(bytes, tag = "2")]
    pub(crate) signature: Vec<u8>,
    #[prost(bytes, tag = "3")]
    pub(crate) identifier_header: Vec<u8>,
}

#[derive(Message)]
pub(crate) struct IdentifierHeader {
    #[prost(uint32, tag = "1")]
    pub(crate) identifier: u32,
    #[prost(bytes, tag = "2")]
    pub(crate) nonce: Vec<u8>,
}

#[derive(Message)]
pub(crate) struct SeekInfo {
    #[prost(message, tag = "1")]
    pub(crate) start: Option<SeekPosition>,
    #[prost(message, tag = "2")]
    pub(crate) stop: Option<SeekPosition>,
    /// This and the next two are enums in which 1 means yes.
    #[prost(int32, tag = "3")]
    pub(crate) fail_if_not_ready: i32,
    #[prost(int32, tag = "4")]
    pub(crate) best_effort: i32,
    #[prost(int32, tag = "5")]
    pub(crate) headers_only: i32,
}

#[derive(Message)]
pub(crate) struct SeekPosition {
    #[prost(oneof = "Position", tags = "1, 2, 3, 4")]
    pub(crate) position: Option<Position>,
}

#[derive(Oneof)]
pub(crate) enum Position {
    #[prost(message, tag = "1")]
    Newest(()),
    #[prost(message, tag = "2")]
    Oldest(()),
    /// A message with one number.
    #[prost(message, tag = "3")]
    Specified(u64),
    #[prost(message, tag = "4")]
    NextCommit(()),
}

/// `BroadcastResponse`, and a `DeliverResponse` that holds no block.
#[derive(Message)]
pub(crate) struct Response {
    #[prost(int32, tag = "1")]
    pub(crate) status: i32,
    #[prost(string, tag = "2")]
    pub(crate) info: String,
}
