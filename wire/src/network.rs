//! A checked network config, and what follows from it: thresholds, primaries and keys.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::archive::Archivable;
use crate::history::Origin;
use crate::rules::{ClientTag, Validator, tag_of};
use crate::{
    BlockNumber, Change, Claim, ConfigError, ConfigNumber, Ed25519, Endpoint, NetworkConfig,
    NetworkId, NodeId, Party, PartyId, PublicKey, Scheme, SecretKey, ShardId, Signature, Statement,
    Term, Transactions,
};

/// One config of a network. It also holds those before it: see [`Self::follow`].
#[derive(Clone, Debug)]
pub struct Network {
    id: NetworkId,
    number: ConfigNumber,
    config: NetworkConfig,
    /// In config order. The config's other parties are learners.
    voters: Vec<PartyId>,
    /// Removed parties as they were last listed, each with the block that removed it.
    former: Vec<(Arc<Party>, BlockNumber)>,
    /// The largest batch and the largest frame that this config or an earlier one allows.
    largest_bytes: (usize, usize),
    pub(crate) origin: Option<Arc<Origin>>,
    nodes: BTreeMap<PublicKey, NodeId>,
    pub(crate) clients: BTreeMap<ClientTag, PublicKey>,
    pub(crate) scheme: &'static dyn Scheme,
    pub(crate) validator: Option<Arc<dyn Validator>>,
}

impl Network {
    /// The most transactions in a batch.
    pub const MAX_BATCH_TRANSACTIONS: usize = 1 << 16;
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
        let mut network = Self {
            id: id_of(&config),
            number: ConfigNumber(0),
            voters: config.parties.iter().map(|party| party.id).collect(),
            former: Vec::new(),
            largest_bytes: (0, 0),
            origin: None,
            nodes: BTreeMap::new(),
            clients: BTreeMap::new(),
            config,
            scheme,
            validator: None,
        };
        network.index();
        Ok(network)
    }

    /// The next config, less its origin, if `block` applies `change`, which has been checked.
    pub(crate) fn changed_by(&self, change: &Change, block: BlockNumber) -> Self {
        let mut next = Self { number: self.number.next(), ..self.clone() };
        let mut promoted = None;
        match change {
            Change::Reconfiguration(reconfiguration) => {
                next.config = reconfiguration.config.clone()
            }
            Change::Ready(ready) => promoted = Some(ready.party),
        }
        next.voters =
            next.members().filter(|p| self.is_voter(*p) || Some(*p) == promoted).collect();
        let removed = self.config.parties.iter().filter(|party| !next.is_member(party.id));
        let removed: Vec<_> = removed.map(|party| (Arc::new(party.clone()), block)).collect();
        next.former.extend(removed);
        next.index();
        next
    }

    fn index(&mut self) {
        let nodes = self.former.iter().flat_map(|(party, _)| party.nodes());
        let nodes = nodes.chain(self.config.nodes());
        self.nodes = nodes.map(|(node, endpoint)| (endpoint.key, node)).collect();
        self.clients = self.config.clients.keys.iter().map(|key| (tag_of(key), *key)).collect();
        let (batch_bytes, frame_bytes) = self.largest_bytes;
        self.largest_bytes = (
            batch_bytes.max(self.config.limits.batch_size.bytes()),
            frame_bytes.max(self.max_frame_bytes()),
        );
    }

    pub fn id(&self) -> NetworkId {
        self.id
    }

    pub fn config(&self) -> &NetworkConfig {
        &self.config
    }

    pub fn config_number(&self) -> ConfigNumber {
        self.number
    }

    /// The voting parties, in config order.
    pub fn parties(&self) -> impl ExactSizeIterator<Item = PartyId> + Clone {
        self.voters.iter().copied()
    }

    /// The voting parties and the learners, in config order.
    pub fn members(&self) -> impl ExactSizeIterator<Item = PartyId> + Clone {
        self.config.parties.iter().map(|party| party.id)
    }

    /// The parties that were removed, each with the block that removed it, oldest first.
    pub fn former_parties(
        &self,
    ) -> impl DoubleEndedIterator<Item = (PartyId, BlockNumber)> + Clone {
        self.former.iter().map(|(party, block)| (party.id, *block))
    }

    pub fn is_voter(&self, party: PartyId) -> bool {
        self.voters.contains(&party)
    }

    pub fn is_member(&self, party: PartyId) -> bool {
        self.members().any(|member| member == party)
    }

    /// A learner follows the chain, and counts toward no threshold.
    pub fn is_learner(&self, party: PartyId) -> bool {
        self.is_member(party) && !self.is_voter(party)
    }

    /// The block that removed the party, if one did.
    pub fn left_at(&self, party: PartyId) -> Option<BlockNumber> {
        self.former_parties().find(|(former, _)| *former == party).map(|(_, block)| block)
    }

    /// The number above all that parties have had.
    pub fn next_party_id(&self) -> PartyId {
        let former = self.former_parties().map(|(party, _)| party);
        self.members().chain(former).max().unwrap_or_default().next()
    }

    /// A member, or a removed party as it was last listed.
    pub fn party(&self, id: PartyId) -> Option<&Party> {
        let former = self.former.iter().map(|(party, _)| &**party);
        self.config.parties.iter().chain(former).find(|party| party.id == id)
    }

    /// The member for which this key signs changes.
    pub fn party_of_admin(&self, key: &PublicKey) -> Option<PartyId> {
        self.config.parties.iter().find(|party| party.admins.contains(key)).map(|party| party.id)
    }

    /// Whether this config or an earlier one lists the key, for a node, an admin or a client.
    pub fn has_listed(&self, key: &PublicKey) -> bool {
        self.history().any(|network| {
            network.nodes.contains_key(key)
                || network.lists_client(key)
                || network.party_of_admin(key).is_some()
        })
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

    /// N: the voting parties.
    pub fn size(&self) -> usize {
        self.voters.len()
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
        self.voters[turn as usize]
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

    /// Signatures that a node verifies in one turn. More would hold up consensus where it shares
    /// the core. Fabric's are ECDSA, which cannot be verified in batches.
    pub fn turn_signatures(&self) -> usize {
        if self.has_fabric_signatures() { 32 } else { 512 }
    }

    fn has_fabric_signatures(&self) -> bool {
        self.config.clients.signed && self.config.fabric.is_some()
    }

    /// The most transactions in a frame. Fewer when signed, as each takes longer to check.
    pub fn max_frame_transactions(&self) -> usize {
        match self.config.clients.signed {
            true if self.has_fabric_signatures() => 1 << 8,
            true => 1 << 11,
            false => 1 << 14,
        }
    }

    /// The largest frame, by [`Transactions::size_bytes`]. It always fits a batch.
    pub fn max_frame_bytes(&self) -> usize {
        let limits = &self.config.limits;
        let largest = Transactions::size_of_one(limits.transaction_size.bytes());
        largest.max(limits.batch_size.bytes().min(1 << 20))
    }

    /// The largest frame that a client may have made, under this config or an earlier one.
    pub fn largest_frame_bytes(&self) -> usize {
        self.largest_bytes.1
    }

    /// The largest batch that the ledger may hold.
    pub(crate) fn largest_batch_bytes(&self) -> usize {
        self.largest_bytes.0
    }

    /// `None` unless the node is a voting party's: no other's word counts toward anything.
    pub(crate) fn claim(
        &self,
        node: NodeId,
        statement: Statement,
        signature: Signature,
    ) -> Option<Claim> {
        let key = self.endpoint(node).filter(|_| self.is_voter(node.party))?.key;
        Some(Claim { signature, key, statement })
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
    for gateway in config.fabric.iter_mut().flat_map(|fabric| &mut fabric.gateways) {
        gateway.addresses.clear();
        gateway.link.address.clear();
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

    /// The same node and key under another config. What it signs counts only if that lists both.
    #[must_use]
    pub fn under(&self, network: Arc<Network>) -> Self {
        Self { network, ..self.clone() }
    }

    /// Whether `network` gives this node this key.
    pub fn is_listed_in(&self, network: &Network) -> bool {
        network.endpoint(self.node).is_some_and(|endpoint| endpoint.key == self.key.public())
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
