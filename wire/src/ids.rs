//! The names of things: parties, shards, nodes, positions and hashes.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($int:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Archive, Serialize, Deserialize, serde::Serialize, serde::Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $int);

        impl $name {
            #[must_use]
            pub fn next(self) -> Self {
                self.plus(1)
            }

            #[must_use]
            pub fn plus(self, steps: $int) -> Self {
                Self(self.0.saturating_add(steps))
            }

            #[must_use]
            pub fn minus(self, steps: $int) -> Self {
                Self(self.0.saturating_sub(steps))
            }

            /// How far this lies above `earlier`, or 0.
            pub fn since(self, earlier: Self) -> $int {
                self.0.saturating_sub(earlier.0)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number!(
    /// A party. Parties count from 1.
    PartyId(u16)
);
number!(
    /// A shard. Shards count from 0.
    ShardId(u16)
);
number!(
    /// A period in which one party is a shard's primary.
    Term(u64)
);
number!(
    /// A batch's place in its shard's chain. The first batch has height 1.
    Height(u64)
);
number!(
    /// A block's place in the ledger. Block 0 is the genesis, which holds no transactions.
    BlockNumber(u64)
);
number!(
    /// A version of the network config. The genesis config is 0.
    ConfigNumber(u64)
);
number!(
    /// One attempt of consensus to decide a block.
    Round(u32)
);

impl ShardId {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

macro_rules! hash {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Archive, Serialize, Deserialize)]
        pub struct $name(pub [u8; 32]);

        /// Hex. A precision, as in `{:.8}`, shortens it.
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{self:.8}")
            }
        }
    };
}

hash!(
    /// A BLAKE3 hash.
    Digest
);
hash!(
    /// The hash of a batch's header.
    BatchId
);
hash!(
    /// The hash of a block's header.
    HeaderHash
);
hash!(
    /// The hash of the genesis config, less its addresses.
    NetworkId
);

/// What a node does for its party. Routers and assemblers count from 0.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub enum Role {
    Router(u16),
    Batcher(ShardId),
    Consenter,
    Assembler(u16),
}

impl Role {
    /// The role as a file or folder name, such as `batcher-3`.
    pub fn file_name(self) -> String {
        self.to_string().replace(':', "-")
    }
}

/// The spelling that `arma run --only` takes.
impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Router(index) => write!(f, "router:{index}"),
            Self::Batcher(shard) => write!(f, "batcher:{shard}"),
            Self::Consenter => f.write_str("consenter"),
            Self::Assembler(index) => write!(f, "assembler:{index}"),
        }
    }
}

/// One role of one party. Each node has a key and an address of its own.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize,
)]
pub struct NodeId {
    pub party: PartyId,
    pub role: Role,
}

// Applications get `PartyId` from the client library, but nodes are no part of its interface.
#[doc(hidden)]
impl PartyId {
    pub fn router(self, index: u16) -> NodeId {
        NodeId { party: self, role: Role::Router(index) }
    }

    pub fn batcher(self, shard: ShardId) -> NodeId {
        NodeId { party: self, role: Role::Batcher(shard) }
    }

    pub fn consenter(self) -> NodeId {
        NodeId { party: self, role: Role::Consenter }
    }

    pub fn assembler(self, index: u16) -> NodeId {
        NodeId { party: self, role: Role::Assembler(index) }
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "party {} {}", self.party, self.role)
    }
}
