//! The names by which a node and its driver speak of connections, logs and disk operations.

use arma_wire::{NodeId, ShardId};

/// One connection of a client to one node. A node never sees the same id twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub u64);

/// The other end of a link, as the link has authenticated it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Peer {
    Node(NodeId),
    Client(ClientId),
}

/// One of a node's logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogId {
    /// Batches' archives, by height.
    Batches(ShardId),
    /// Certified headers' archives, by block.
    Headers,
    /// A consenter's journal, by block.
    Consensus,
}

impl LogId {
    /// The log's folder within its node's.
    pub fn folder_name(self) -> String {
        match self {
            Self::Batches(shard) => format!("shard-{shard}"),
            Self::Headers => "headers".to_owned(),
            Self::Consensus => "journal".to_owned(),
        }
    }
}

/// Pairs a disk operation with its completion. A node's tickets rise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);
