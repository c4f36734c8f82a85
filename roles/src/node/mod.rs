//! The contract between a role and whatever drives it.
//!
//! A driver opens the logs that [`logs_of`] names and hands them to [`crate::start`]. From then on it
//! gives the node its inputs with [`Node::handle`], calls [`Node::poll`] after each burst of them
//! and whenever the time that `poll` returned has come, and carries out the [`Outbox`].
//!
//! The driver also keeps the chain of configs and the keys. It starts a node under the newest config
//! that it has stored, and answers each [`Action::Adopt`] with [`Input::Adopted`].

pub(crate) mod cost;
mod halt;
mod ids;
mod outbox;
mod permit;
mod readings;
mod stage;

use std::collections::BTreeMap;
use std::sync::Arc;

use arma_wire::health::Space;
use arma_wire::log::{Records, Recovered};
use arma_wire::message::Version;
use arma_wire::{BlockNumber, PartyId};
use arma_wire::{Claim, Message, Network, NodeId, PublicKey, Role, Signer, Time, Timestamp};

pub use halt::Halt;
pub use ids::{ClientId, LogId, Peer, Ticket};
pub use outbox::{Action, Outbox, Write};
pub use permit::may_send;
pub use readings::Readings;
pub use stage::{Delay, Stage};

use crate::Settings;

#[derive(Debug)]
pub enum Input {
    /// A message that [`may_send`] permits. Those of nodes may be lost, repeated or reordered.
    Message(Peer, Message),
    /// Comes before each message of another party, with the bytes that it took on its link.
    Received(PartyId, usize),
    /// Signatures that another core has found to hold. See [`crate::vouch`].
    Vouched(Vec<Claim>),
    /// Later configs, which a link's greeting brought and the driver has verified.
    Learned(Arc<Network>),
    /// Follows [`Action::Adopt`], with the key that the new config gives the node. If that no longer
    /// lists the node, it comes with the old key.
    Adopted(Signer),
    /// The link that this node's messages to another take was made. It may carry only the messages
    /// of this version.
    LinkUp(NodeId, Version),
    /// That link broke or could not be made. The next message to that node tries again.
    LinkDown(NodeId),
    /// Comes before the client's first message. It has a key if it came over TLS.
    ClientJoined(ClientId, Option<PublicKey>),
    ClientLeft(ClientId),
    /// What the wall clock shows now. A consenter gets it before its first turn, and after any jump.
    Clock(Timestamp),
    /// To a consenter: the operator has turned on what release 0.1.0 cannot follow.
    Upgrade,
    /// The last input before a clean stop. Only the writes that it causes are carried out.
    Stop,
    /// The room on the node's disk has changed. It starts as [`Space::Enough`].
    Disk(Space),
    /// To an assembler whose party has an archive, before its first turn and after each change.
    Archived(Archived),
    /// The archiver reads from this block on, as this client. No limit on readers holds it back.
    Archive(ClientId, BlockNumber),
    /// Follows [`Action::AwaitDrain`].
    Drained(ClientId),
    /// Every write to this log up to and including this ticket is durable.
    Synced(LogId, Ticket),
    /// Follows [`Action::Read`].
    Read(Ticket, Records),
}

/// How far the ledger is in the party's archive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Archived {
    pub block: BlockNumber,
    /// As in that block's header.
    pub total_bytes: u64,
    /// The archive has been seen to hold it since the start. Until then nothing is pruned.
    pub is_confirmed: bool,
    pub is_failing: bool,
}

pub trait Node {
    fn handle(&mut self, now: Time, input: Input, out: &mut Outbox);

    /// Does one bounded step of what is due, and says when to call again. That may be `now`.
    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time;

    /// What the monitor shows of the node. It is asked after every turn, so it must be cheap.
    fn readings(&self) -> Readings;
}

/// What a node's driver knows of its earlier life.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Past {
    /// Its keys have never been used.
    None,
    /// It has run before, so its logs must show it.
    HasRun,
    /// The operator says that it lost its disk.
    Lost,
    /// The operator says that the network goes on from the longest ledger that is left, and that
    /// these parties will not come back with theirs.
    Restored { without: Vec<PartyId> },
}

/// All that a node starts from.
#[derive(Debug)]
pub struct Start {
    pub signer: Signer,
    pub settings: Settings,
    pub past: Past,
    /// One for each of [`logs_of`].
    pub logs: BTreeMap<LogId, Recovered>,
    /// Secret randomness, fresh at each start.
    pub seed: [u8; 32],
    pub now: Time,
}

pub fn logs_of(node: NodeId, network: &Network, settings: &Settings) -> Vec<LogId> {
    match node.role {
        Role::Router(_) => Vec::new(),
        Role::Batcher(shard) => vec![LogId::Batches(shard)],
        Role::Consenter => vec![LogId::Consensus],
        Role::Assembler(_) if settings.shares_logs(network, node) => vec![LogId::Headers],
        Role::Assembler(_) => {
            network.shards().map(LogId::Batches).chain([LogId::Headers]).collect()
        }
    }
}
