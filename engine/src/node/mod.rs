//! The contract between a role and whatever drives it.
//!
//! A driver opens the logs that [`logs_of`] names and hands them to [`start`]. From then on it
//! gives the node its inputs with [`Node::handle`], calls [`Node::poll`] after each burst of them
//! and whenever the time that `poll` returned has come, and carries out the [`Outbox`].
//!
//! The driver also keeps the chain of configs and the keys. It starts a node under the newest config
//! that it has stored, and answers each [`Action::Adopt`] with [`Input::Adopted`].

mod leaving;
mod member;
mod outbox;
mod permit;

use std::collections::BTreeMap;
use std::sync::Arc;

use arma_storage::{Recovered, Run};
use arma_wire::{Claim, Message, Network, NodeId, PublicKey, Role, ShardId, Signer, Time};

use member::Member;
pub(crate) use member::Part;
pub use outbox::{Action, Outbox, Write};
pub use permit::may_send;

use crate::Settings;
use crate::assembler::Assembler;
use crate::batcher::Batcher;
use crate::consenter::Consenter;
use crate::monitor::Readings;
use crate::router::Router;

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

#[derive(Debug)]
pub enum Input {
    /// A message that [`may_send`] permits. Those of nodes may be lost, repeated or reordered.
    Message(Peer, Message),
    /// Signatures that another core has found to hold. See [`vouch`].
    Vouched(Vec<Claim>),
    /// Later configs, which a link's greeting brought and the driver has verified.
    Learned(Arc<Network>),
    /// Follows [`Action::Adopt`], with the key that the new config gives the node. If that no longer
    /// lists the node, it comes with the old key.
    Adopted(Signer),
    /// The link that this node's messages to another take was made.
    LinkUp(NodeId),
    /// That link broke or could not be made. The next message to that node tries again.
    LinkDown(NodeId),
    /// Comes before the client's first message. It has a key if it came over TLS.
    ClientJoined(ClientId, Option<PublicKey>),
    ClientLeft(ClientId),
    /// Follows [`Action::AwaitDrain`].
    Drained(ClientId),
    /// Every write to this log up to and including this ticket is durable.
    Synced(LogId, Ticket),
    /// Follows [`Action::Read`].
    Read(Ticket, Run),
}

pub trait Node {
    fn handle(&mut self, now: Time, input: Input, out: &mut Outbox);

    /// Does one bounded step of what is due, and says when to call again. That may be `now`.
    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time;

    /// What the monitor shows of the node. It is asked after every turn, so it must be cheap.
    fn readings(&self) -> Readings;
}

/// What a node's driver knows of its earlier life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Past {
    /// Its keys have never been used.
    None,
    /// It has run before, so its logs must show it.
    HasRun,
    /// The operator says that it lost its disk.
    Lost,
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

/// Why a node must not run, with what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Halt(pub String);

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

/// Makes the state machine of the signer's role. A consenter's first [`Input::Synced`] makes its
/// log show that it has run: only after it may the driver remember [`Past::HasRun`].
pub fn start(start: Start) -> Result<Box<dyn Node>, Halt> {
    let (signer, now) = (start.signer.clone(), start.now);
    Ok(match signer.node().role {
        Role::Router(_) => Box::new(Member::new(now, signer, Router::start(start))),
        Role::Batcher(shard) => Box::new(Member::new(now, signer, Batcher::start(shard, start)?)),
        Role::Consenter => Box::new(Member::new(now, signer, Consenter::start(start)?)),
        Role::Assembler(_) => Box::new(Member::new(now, signer, Assembler::start(start)?)),
    })
}

/// Verifies the signatures in a message to a consenter, so that its own core need not.
pub fn vouch(network: &Network, message: &Message) -> Vec<Claim> {
    let claims = arma_consensus::claims_in(network, message);
    claims.into_iter().take_while(|claim| network.verify(claim)).collect()
}
