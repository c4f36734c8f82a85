//! Arma's ids, messages and configuration, with their bytes, hashes and signatures.
//!
//! Nothing here reads a socket, a file or a clock. `docs/formats.md` gives the bytes, which never
//! change within a version. The Rust interface is stable only as far as `arma-client` exports it.
//!
//! A [`Network`] is a checked config, and gives the thresholds, keys and rules for transactions.
//! Clients' [`Transactions`] become a [`Batch`], batchers attest it with a [`Share`], and consensus
//! orders it in a [`Header`]. A [`Message`] carries any of those, and [`frame`] puts it on a stream.
//!
//! # Invariants
//!
//! - Decoding checks all its input, and sets memory aside only within the link's limit.
//! - Equal values have equal bytes, so a hash or a signature of one holds for all.
//! - Every signature covers the network's id and the kind of message.

pub mod archive;
mod attestation;
mod batch;
mod buffer;
mod change;
mod config;
mod entries;
mod evidence;
mod fabric;
pub mod frame;
mod header;
pub mod health;
mod history;
mod ids;
mod keys;
pub mod log;
pub mod message;
mod network;
mod proof;
mod rules;
mod session;
mod signing;
mod tables;
pub mod text;
mod time;
mod timestamp;
pub mod tls;
mod transactions;
pub mod units;
mod vote;
mod zip215;

pub use attestation::{Complaint, Grievance, Set, Share};
pub use batch::{Batch, BatchHeader, BatchPlace};
pub use buffer::Buffer;
pub use change::{Approval, Change, ChangeError, Ready, Reconfiguration};
pub use config::{
    Clients, ConfigError, Endpoint, Limits, NetworkConfig, Party, Protocol, Sampling, Timeouts,
};
pub use entries::Item;
pub use evidence::{Equivocation, Evidence, EvidenceError, SignedStep};
pub use fabric::{Fabric, Gateway};
pub use header::{
    Certificate, CertifiedHeader, ChainError, Endorsement, Header, OrderedBatch, ShardState,
    Skipped, TermChange,
};
pub use history::ConfigStep;
pub use ids::{
    BatchId, BlockNumber, ConfigNumber, Digest, HeaderHash, Height, NetworkId, NodeId, PartyId,
    Role, Round, ShardId, Term,
};
pub use keys::{KeyError, PublicKey, SecretKey, Signature};
pub use message::Message;
pub use network::{Network, Signer};
pub use proof::{Proof, ProofError, Proven};
pub use rules::{Refusal, SIGNED_OVERHEAD_BYTES, SignatureCheck, Validator};
pub use session::{
    BadSessionName, Carried, Fit, Mark, Run, RunHead, RunKind, SessionId, SessionName, Standing,
};
pub use signing::{Claim, Claims, Ed25519, Scheme, Statement};
pub use time::Time;
pub use timestamp::Timestamp;
pub use transactions::{Transactions, TransactionsBuilder};
pub use vote::{Proposal, RoundProof, RoundProofKind, Value, Vote, VoteKind};
