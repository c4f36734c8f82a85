//! `network.toml`: what all parties and clients must agree on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rkyv::Archive;
use serde::{Deserialize, Serialize};

use crate::text::{self, TextError};
use crate::units::{Size, duration};
use crate::{NodeId, PartyId, PublicKey, Role, SIGNED_OVERHEAD_BYTES, ShardId, Transactions};

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("{0}")]
    Invalid(String),
}

#[derive(
    Clone, Debug, PartialEq, Serialize, Deserialize, Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct NetworkConfig {
    /// The version of this file's format.
    pub version: u32,
    pub shards: u16,
    pub clients: Clients,
    #[serde(default)]
    pub limits: Limits,
    #[serde(default)]
    pub protocol: Protocol,
    #[serde(default)]
    pub timeouts: Timeouts,
    #[serde(rename = "party")]
    pub parties: Vec<Party>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fabric: Option<crate::Fabric>,
}

#[derive(
    Clone, Debug, PartialEq, Serialize, Deserialize, Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Clients {
    /// Every transaction carries the signature of a listed client.
    pub signed: bool,
    /// Clients connect over TLS, with a listed key.
    pub tls: bool,
    pub keys: Vec<PublicKey>,
}

#[derive(
    Clone, Debug, PartialEq, Serialize, Deserialize, Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[serde(deny_unknown_fields, default)]
pub struct Limits {
    /// The largest transaction, signature included.
    pub transaction_size: Size,
    /// The largest batch.
    pub batch_size: Size,
}

impl Default for Limits {
    fn default() -> Self {
        Self { transaction_size: Size::kib(256), batch_size: Size::mib(4) }
    }
}

#[derive(
    Clone, Debug, PartialEq, Serialize, Deserialize, Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[serde(deny_unknown_fields, default)]
pub struct Protocol {
    /// W: no transaction is ordered twice within this many of its shard.
    pub window: u32,
    /// K: how many batches of a shard may be unordered at once.
    pub batches_ahead: u16,
    /// Ordering a batch takes a quorum's shares, in place of F+1.
    pub quorum_shares: bool,
    /// Secondaries verify only a sample of the signatures that their routers have not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sampling: Option<Sampling>,
}

impl Default for Protocol {
    fn default() -> Self {
        Self { window: 2_000_000, batches_ahead: 16, quorum_shares: false, sampling: None }
    }
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Serialize,
    Deserialize,
    Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Sampling {
    /// A batch in which at least this fraction is invalid...
    pub invalid_fraction: f64,
    /// ...gets past any one secondary with at most this chance.
    pub miss_rate: f64,
}

impl Sampling {
    /// R: the least number of draws with `(1 - invalid_fraction)^R <= miss_rate`.
    pub fn sample_size(&self) -> usize {
        (self.miss_rate.ln() / (-self.invalid_fraction).ln_1p()).ceil() as usize
    }
}

#[derive(
    Clone, Debug, PartialEq, Serialize, Deserialize, Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[serde(deny_unknown_fields, default)]
pub struct Timeouts {
    /// T1: how long a transaction stays unordered before a batcher forwards it.
    #[serde(with = "duration")]
    pub forward: Duration,
    /// How long after that a batcher complains, on top of F+1 consensus rounds. The sum is T2.
    #[serde(with = "duration")]
    pub complain: Duration,
    /// How long the link to a primary is down, with work waiting, before a batcher complains.
    #[serde(with = "duration")]
    pub unreachable: Duration,
    /// How long a consenter waits for a proposal in round 0.
    #[serde(with = "duration")]
    pub propose: Duration,
    /// How long it waits for more votes once a quorum's votes disagree, in round 0.
    #[serde(with = "duration")]
    pub vote: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            forward: ms(500),
            complain: ms(500),
            unreachable: ms(250),
            propose: ms(250),
            vote: ms(50),
        }
    }
}

#[derive(
    Clone, Debug, PartialEq, Serialize, Deserialize, Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Party {
    pub id: PartyId,
    /// Any one of these signs a change of config for the party.
    #[serde(default)]
    pub admins: Vec<PublicKey>,
    pub consenter: Endpoint,
    pub routers: Vec<Endpoint>,
    /// One for each shard, in order.
    pub batchers: Vec<Endpoint>,
    pub assemblers: Vec<Endpoint>,
}

#[derive(
    Clone, Debug, PartialEq, Serialize, Deserialize, Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Endpoint {
    /// `host:port`, where the host is a name, an IPv4 address or a bracketed IPv6 address.
    pub address: String,
    pub key: PublicKey,
}

impl Endpoint {
    /// The host without brackets, and the port. `None` if the address is malformed.
    pub fn host_and_port(&self) -> Option<(&str, u16)> {
        let (host, port) = self.address.rsplit_once(':')?;
        let host = match host.strip_prefix('[') {
            Some(rest) => {
                rest.strip_suffix(']').filter(|ip| ip.parse::<std::net::Ipv6Addr>().is_ok())?
            }
            None => Some(host).filter(|name| is_host_name(name))?,
        };
        Some((host, port.parse().ok().filter(|port| *port != 0)?))
    }
}

fn is_host_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

impl Party {
    pub(crate) const MAX_ADMINS: usize = 8;

    pub fn nodes(&self) -> impl Iterator<Item = (NodeId, &Endpoint)> {
        let routers = (0..).map(Role::Router).zip(&self.routers);
        let batchers = (0..).map(|shard| Role::Batcher(ShardId(shard))).zip(&self.batchers);
        let assemblers = (0..).map(Role::Assembler).zip(&self.assemblers);
        let roles = routers.chain(batchers).chain([(Role::Consenter, &self.consenter)]);
        roles.chain(assemblers).map(|(role, endpoint)| (NodeId { party: self.id, role }, endpoint))
    }

    pub fn endpoint(&self, role: Role) -> Option<&Endpoint> {
        match role {
            Role::Router(index) => self.routers.get(usize::from(index)),
            Role::Batcher(shard) => self.batchers.get(shard.index()),
            Role::Consenter => Some(&self.consenter),
            Role::Assembler(index) => self.assemblers.get(usize::from(index)),
        }
    }
}

macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(ConfigError::Invalid(format!($($message)+)));
        }
    };
}

impl NetworkConfig {
    pub const VERSION: u32 = 1;
    pub const MAX_PARTIES: usize = 64;
    pub const MAX_SHARDS: u16 = 128;
    /// Of routers, and of assemblers, in one party.
    pub const MAX_REPLICAS: usize = 64;

    /// Parses the file. [`crate::Network::new`] checks what it says.
    pub fn from_toml(bytes: &[u8]) -> Result<Self, ConfigError> {
        // A later format's keys would otherwise be reported as mistyped.
        #[derive(Deserialize)]
        struct Versioned {
            version: Option<u32>,
        }
        text::from_toml::<Versioned>(bytes)?.version.map_or(Ok(()), check_version)?;
        Ok(text::from_toml(bytes)?)
    }

    pub fn nodes(&self) -> impl Iterator<Item = (NodeId, &Endpoint)> {
        self.parties.iter().flat_map(Party::nodes)
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        check_version(self.version)?;
        let (most_shards, most_parties) = (Self::MAX_SHARDS, Self::MAX_PARTIES);
        require!((1..=most_shards).contains(&self.shards), "shards must be 1 to {most_shards}");
        let parties = self.parties.len();
        require!(
            (1..=most_parties).contains(&parties),
            "there must be 1 to {most_parties} parties"
        );
        let mut ids = BTreeSet::new();
        for party in &self.parties {
            require!(party.id.0 != 0, "party ids count from 1");
            require!(ids.insert(party.id), "party {} is listed twice", party.id);
            self.validate_party(party)?;
        }
        self.validate_endpoints()?;
        self.fabric.as_ref().map(|fabric| fabric.validate(self)).transpose()?;
        self.validate_settings()
    }

    fn validate_party(&self, party: &Party) -> Result<(), ConfigError> {
        let (id, batchers, shards) = (party.id, party.batchers.len(), self.shards);
        require!(
            batchers == usize::from(shards),
            "party {id} lists {batchers} batchers, and needs one for each of the {shards} shards"
        );
        let most = Self::MAX_REPLICAS;
        for (name, nodes) in [("routers", &party.routers), ("assemblers", &party.assemblers)] {
            require!((1..=most).contains(&nodes.len()), "party {id} must have 1 to {most} {name}");
        }
        let most = Party::MAX_ADMINS;
        require!(party.admins.len() <= most, "party {id} must have at most {most} admins");
        Ok(())
    }

    fn validate_endpoints(&self) -> Result<(), ConfigError> {
        let (mut addresses, mut keys) = (BTreeMap::new(), BTreeMap::new());
        for (node, endpoint) in self.nodes() {
            let address = &endpoint.address;
            require!(
                endpoint.host_and_port().is_some(),
                "{node} has the address {address:?}; write it like 10.0.0.1:7000, \
                 [fd00::1]:7000 or host.example:7000"
            );
            let first = *addresses.entry(address).or_insert(node);
            require!(first == node, "{first} and {node} have the same address, {address}");
            let first = *keys.entry(endpoint.key).or_insert(node);
            require!(first == node, "{first} and {node} have the same key; each needs its own");
        }
        let mut admins = BTreeSet::new();
        for key in self.parties.iter().flat_map(|party| &party.admins) {
            require!(!keys.contains_key(key), "admin key {key} is also a node's key");
            require!(
                admins.insert(key),
                "admin key {key} is listed twice; each signs for one party"
            );
        }
        let mut tags = BTreeSet::new();
        for key in &self.clients.keys {
            require!(!keys.contains_key(key), "client key {key} is also a node's key");
            require!(
                !crate::rules::is_of_a_session(&key.0),
                "client key {key} starts with bytes that are kept for sessions"
            );
            require!(
                tags.insert(crate::rules::tag_of(key)),
                "client key {key} is listed twice, or starts with the same 8 bytes as another"
            );
        }
        require!(
            !(tags.is_empty() && (self.clients.signed || self.clients.tls)),
            "clients.keys is empty, so no client could use this network; list a key"
        );
        Ok(())
    }

    fn validate_settings(&self) -> Result<(), ConfigError> {
        let Limits { transaction_size, batch_size } = self.limits;
        require!(batch_size <= Size::mib(16), "limits.batch_size must be at most 16MiB");
        let least = 1 + if self.clients.signed { SIGNED_OVERHEAD_BYTES } else { 0 };
        let most = batch_size.bytes().saturating_sub(Transactions::size_of_one(0));
        require!(
            (least..=most).contains(&transaction_size.bytes()),
            "limits.transaction_size must be {least} to {most} bytes, to fit limits.batch_size"
        );
        let Protocol { window, batches_ahead, sampling, .. } = self.protocol;
        require!((1..=1 << 28).contains(&window), "protocol.window must be 1 to {}", 1 << 28);
        require!((1..=256).contains(&batches_ahead), "protocol.batches_ahead must be 1 to 256");
        let chances = sampling.iter().flat_map(|s| [s.invalid_fraction, s.miss_rate]);
        require!(
            chances.into_iter().all(|chance| chance > 0.0 && chance < 1.0),
            "protocol.sampling takes an invalid_fraction and a miss_rate above 0 and below 1"
        );
        let Timeouts { forward, complain, unreachable, propose, vote } = self.timeouts;
        let sane = Duration::from_millis(1)..=Duration::from_secs(3600);
        require!(
            [forward, complain, unreachable, propose, vote].iter().all(|span| sane.contains(span)),
            "each of [timeouts] must be between 1ms and 1h"
        );
        Ok(())
    }
}

fn check_version(found: u32) -> Result<(), ConfigError> {
    let known = NetworkConfig::VERSION;
    require!(found == known, "the file has version {found}, and this arma reads version {known}");
    Ok(())
}
