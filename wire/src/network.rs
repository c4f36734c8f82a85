//! A checked network config, and what follows from it: thresholds, primaries and keys.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::archive::Archivable;
use crate::rules::{ClientTag, tag_of};
use crate::{
    Claim, ConfigError, ConfigNumber, Ed25519, Endpoint, NetworkConfig, NetworkId, NodeId, Party,
    PartyId, PublicKey, Scheme, SecretKey, ShardId, Signature, Statement, Term, Transactions,
};

#[derive(Debug)]
pub struct Network {
    id: NetworkId,
    config: NetworkConfig,
    nodes: BTreeMap<PublicKey, NodeId>,
    pub(crate) clients: BTreeMap<ClientTag, PublicKey>,
    pub(crate) scheme: &'static dyn Scheme,
}

impl Network {
    /// The most transactions in a batch.
    pub const MAX_BATCH_TRANSACTIONS: usize = 1 << 16;
    /// Signatures that a node verifies in one turn. More would hold up consensus where it shares
    /// the core.
    pub const TURN_SIGNATURES: usize = 512;
    /// The most batches in a block.
    pub const MAX_BLOCK_BATCHES: usize = 128;

    pub fn new(config: NetworkConfig) -> Result<Self, ConfigError> {
        Self::with_scheme(config, &Ed25519)
    }

    pub fn from_toml(bytes: &[u8]) -> Result<Self, ConfigError> {
        Self::new(NetworkConfig::from_toml(bytes)?)
    }

    pub fn with_scheme(
        config: NetworkConfig,
        scheme: &'static dyn Scheme,
    ) -> Result<Self, ConfigError> {
        config.validate()?;
        Ok(Self {
            id: id_of(&config),
            nodes: config.nodes().map(|(node, endpoint)| (endpoint.key, node)).collect(),
            clients: config.clients.keys.iter().map(|key| (tag_of(key), *key)).collect(),
            config,
            scheme,
        })
    }

    pub fn id(&self) -> NetworkId {
        self.id
    }

    pub fn config(&self) -> &NetworkConfig {
        &self.config
    }

    /// A network runs on its genesis config.
    pub fn config_number(&self) -> ConfigNumber {
        ConfigNumber(0)
    }

    /// The voting parties, in config order.
    pub fn parties(&self) -> impl ExactSizeIterator<Item = PartyId> + Clone {
        self.config.parties.iter().map(|party| party.id)
    }

    pub fn party(&self, id: PartyId) -> Option<&Party> {
        self.config.parties.iter().find(|party| party.id == id)
    }

    pub fn shards(&self) -> impl ExactSizeIterator<Item = ShardId> + Clone + use<> {
        (0..self.config.shards).map(ShardId)
    }

    pub fn routers_of(&self, party: PartyId) -> impl Iterator<Item = NodeId> + use<> {
        let count = self.party(party).map_or(0, |party| party.routers.len());
        (0..).take(count).map(move |index| party.router(index))
    }

    pub fn assemblers_of(&self, party: PartyId) -> impl Iterator<Item = NodeId> + use<> {
        let count = self.party(party).map_or(0, |party| party.assemblers.len());
        (0..).take(count).map(move |index| party.assembler(index))
    }

    pub fn endpoint(&self, node: NodeId) -> Option<&Endpoint> {
        self.party(node.party)?.endpoint(node.role)
    }

    pub fn node_with(&self, key: &PublicKey) -> Option<NodeId> {
        self.nodes.get(key).copied()
    }

    pub fn lists_client(&self, key: &PublicKey) -> bool {
        self.clients.get(&tag_of(key)) == Some(key)
    }

    /// N.
    pub fn size(&self) -> usize {
        self.config.parties.len()
    }

    /// F: how many parties may be Byzantine.
    pub fn faults(&self) -> usize {
        (self.size() - 1) / 3
    }

    /// More than two thirds of N.
    pub fn quorum(&self) -> usize {
        2 * self.size() / 3 + 1
    }

    /// F+1: the fewest parties among which one is surely correct.
    pub fn one_correct(&self) -> usize {
        self.faults() + 1
    }

    /// The shares that order a batch.
    pub fn share_threshold(&self) -> usize {
        if self.config.protocol.quorum_shares { self.quorum() } else { self.one_correct() }
    }

    pub fn primary(&self, shard: ShardId, term: Term) -> PartyId {
        let turn = (u128::from(shard.0) + u128::from(term.0)) % self.size() as u128;
        self.config.parties[turn as usize].id
    }

    /// K.
    pub fn batches_ahead(&self) -> u64 {
        self.config.protocol.batches_ahead.into()
    }

    /// T2. It outlasts F+1 consensus rounds, so slow proposers do not depose a correct primary.
    pub fn complaint_timeout(&self) -> Duration {
        let timeouts = &self.config.timeouts;
        let rounds = (0..self.one_correct() as u32).map(|round| {
            Self::in_round(timeouts.propose, round) + 2 * Self::in_round(timeouts.vote, round)
        });
        timeouts.complain + rounds.sum()
    }

    /// A consensus timeout grows by a quarter with each round, until it outlasts the delays.
    pub fn in_round(timeout: Duration, round: u32) -> Duration {
        timeout + timeout / 4 * round
    }

    /// The most transactions in a frame. Fewer when signed, as each takes longer to check.
    pub fn max_frame_transactions(&self) -> usize {
        if self.config.clients.signed { 1 << 11 } else { 1 << 14 }
    }

    /// The largest frame, by [`Transactions::size_bytes`]. It always fits a batch.
    pub fn max_frame_bytes(&self) -> usize {
        let limits = &self.config.limits;
        let largest = Transactions::size_of_one(limits.transaction_size.bytes());
        largest.max(limits.batch_size.bytes().min(1 << 20))
    }

    /// `None` if the network has no such node.
    pub(crate) fn claim(
        &self,
        node: NodeId,
        statement: Statement,
        signature: Signature,
    ) -> Option<Claim> {
        Some(Claim { signature, key: self.endpoint(node)?.key, statement })
    }

    /// Checks a node's signature.
    pub fn holds(&self, claim: Option<Claim>) -> bool {
        claim.is_some_and(|claim| self.verify(&claim))
    }

    pub fn verify(&self, claim: &Claim) -> bool {
        self.scheme.verify(claim)
    }
}

/// Addresses stay out of the id: keys say who a node is, so a host can move.
fn id_of(config: &NetworkConfig) -> NetworkId {
    let mut config = config.clone();
    for party in &mut config.parties {
        let lists = [&mut party.routers, &mut party.batchers, &mut party.assemblers];
        for endpoint in lists.into_iter().flatten().chain([&mut party.consenter]) {
            endpoint.address.clear();
        }
    }
    NetworkId(config.digest_as("arma network").0)
}

/// A node with its secret key.
#[derive(Clone, Debug)]
pub struct Signer {
    network: Arc<Network>,
    node: NodeId,
    key: SecretKey,
}

impl Signer {
    /// `None` if the key is not that of a node in the network.
    pub fn new(network: Arc<Network>, key: SecretKey) -> Option<Self> {
        Some(Self { node: network.node_with(&key.public())?, network, key })
    }

    pub fn network(&self) -> &Arc<Network> {
        &self.network
    }

    pub fn node(&self) -> NodeId {
        self.node
    }

    pub fn party(&self) -> PartyId {
        self.node.party
    }

    pub fn key(&self) -> &SecretKey {
        &self.key
    }

    pub(crate) fn sign(&self, statement: &Statement) -> Signature {
        self.network.scheme.sign(&self.key, statement)
    }
}
