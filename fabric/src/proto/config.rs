//! The messages of a channel's config.

use std::collections::BTreeMap;

use prost::{Message, Oneof};

#[derive(Message)]
pub(crate) struct ConfigEnvelope {
    #[prost(message, tag = "1")]
    pub(crate) config: Option<Config>,
}

#[derive(Message)]
pub(crate) struct Config {
    #[prost(message, tag = "2")]
    pub(crate) channel_group: Option<Group>,
}

#[derive(PartialEq, Message)]
pub(crate) struct Group {
    #[prost(btree_map = "string, message", tag = "2")]
    pub(crate) groups: BTreeMap<String, Group>,
    #[prost(btree_map = "string, message", tag = "3")]
    pub(crate) values: BTreeMap<String, Value>,
    #[prost(btree_map = "string, message", tag = "4")]
    pub(crate) policies: BTreeMap<String, ConfigPolicy>,
}

impl Group {
    /// A value that is absent reads as empty.
    pub(crate) fn value<M: Message + Default>(&self, name: &str) -> Result<M, String> {
        decode(self.values.get(name).map_or(&[], |value| &value.value), name)
    }
}

pub(crate) fn decode<M: Message + Default>(bytes: &[u8], name: &str) -> Result<M, String> {
    M::decode(bytes).map_err(|error| format!("its {name} is malformed: {error}"))
}

#[derive(PartialEq, Message)]
pub(crate) struct Value {
    #[prost(bytes, tag = "2")]
    pub(crate) value: Vec<u8>,
}

#[derive(PartialEq, Message)]
pub(crate) struct ConfigPolicy {
    #[prost(message, tag = "2")]
    pub(crate) policy: Option<Typed>,
}

/// `Policy`, `MSPConfig` and `MSPPrincipal`: a message, and a number that says which it is.
#[derive(PartialEq, Message)]
pub(crate) struct Typed {
    #[prost(int32, tag = "1")]
    pub(crate) kind: i32,
    #[prost(bytes, tag = "2")]
    pub(crate) value: Vec<u8>,
}

#[derive(Message)]
pub(crate) struct Orderers {
    #[prost(message, repeated, tag = "1")]
    pub(crate) consenters: Vec<Consenter>,
}

#[derive(Message)]
pub(crate) struct Consenter {
    #[prost(uint32, tag = "1")]
    pub(crate) id: u32,
    #[prost(string, tag = "2")]
    pub(crate) host: String,
    #[prost(string, tag = "4")]
    pub(crate) msp_id: String,
    #[prost(bytes, tag = "5")]
    pub(crate) identity: Vec<u8>,
}

#[derive(Message)]
pub(crate) struct BatchSize {
    #[prost(uint32, tag = "2")]
    pub(crate) absolute_max_bytes: u32,
}

#[derive(Message)]
pub(crate) struct Addresses {
    #[prost(string, repeated, tag = "1")]
    pub(crate) addresses: Vec<String>,
}

#[derive(Message)]
pub(crate) struct MspConfig {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    #[prost(bytes, repeated, tag = "2")]
    pub(crate) root_certs: Vec<Vec<u8>>,
    #[prost(bytes, repeated, tag = "3")]
    pub(crate) intermediate_certs: Vec<Vec<u8>>,
    #[prost(bytes, repeated, tag = "4")]
    pub(crate) admins: Vec<Vec<u8>>,
    #[prost(bytes, repeated, tag = "5")]
    pub(crate) revocation_lists: Vec<Vec<u8>>,
    #[prost(message, repeated, tag = "7")]
    pub(crate) units: Vec<UnitIdentifier>,
    #[prost(message, tag = "8")]
    pub(crate) crypto: Option<CryptoConfig>,
    #[prost(bytes, repeated, tag = "9")]
    pub(crate) tls_root_certs: Vec<Vec<u8>>,
    #[prost(bytes, repeated, tag = "10")]
    pub(crate) tls_intermediate_certs: Vec<Vec<u8>>,
    #[prost(message, tag = "11")]
    pub(crate) node_units: Option<NodeUnits>,
    #[prost(bytes, repeated, tag = "12")]
    pub(crate) known_certs: Vec<Vec<u8>>,
}

#[derive(Message)]
pub(crate) struct CryptoConfig {
    #[prost(string, tag = "1")]
    pub(crate) signature_hash_family: String,
}

#[derive(Message)]
pub(crate) struct UnitIdentifier {
    #[prost(bytes, tag = "1")]
    pub(crate) certificate: Vec<u8>,
    #[prost(string, tag = "2")]
    pub(crate) name: String,
}

#[derive(Message)]
pub(crate) struct NodeUnits {
    #[prost(bool, tag = "1")]
    pub(crate) enable: bool,
    #[prost(message, tag = "2")]
    pub(crate) client: Option<UnitIdentifier>,
    #[prost(message, tag = "3")]
    pub(crate) peer: Option<UnitIdentifier>,
    #[prost(message, tag = "4")]
    pub(crate) admin: Option<UnitIdentifier>,
    #[prost(message, tag = "5")]
    pub(crate) orderer: Option<UnitIdentifier>,
}

/// Fabric's `SerializedIdentity`, and Fabric-X's `Identity`, which adds the third field.
#[derive(Message)]
pub(crate) struct Identity {
    #[prost(string, tag = "1")]
    pub(crate) msp_id: String,
    #[prost(bytes, tag = "2")]
    pub(crate) certificate: Vec<u8>,
    #[prost(string, tag = "3")]
    pub(crate) certificate_id: String,
}

/// `ImplicitMetaPolicy` and `MSPRole`: a name, and the number of a rule or a role.
#[derive(Message)]
pub(crate) struct Named {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    #[prost(int32, tag = "2")]
    pub(crate) number: i32,
}

#[derive(Message)]
pub(crate) struct SignaturePolicy {
    #[prost(message, tag = "2")]
    pub(crate) rule: Option<Rule>,
    #[prost(message, repeated, tag = "3")]
    pub(crate) principals: Vec<Typed>,
}

#[derive(Message)]
pub(crate) struct Rule {
    #[prost(oneof = "RuleKind", tags = "1, 2")]
    pub(crate) kind: Option<RuleKind>,
}

#[derive(Oneof)]
pub(crate) enum RuleKind {
    #[prost(int32, tag = "1")]
    SignedBy(i32),
    #[prost(message, tag = "2")]
    OutOf(OutOf),
}

#[derive(Message)]
pub(crate) struct OutOf {
    #[prost(int32, tag = "1")]
    pub(crate) needed: i32,
    #[prost(message, repeated, tag = "2")]
    pub(crate) rules: Vec<Rule>,
}

#[derive(Message)]
pub(crate) struct UnitPrincipal {
    #[prost(string, tag = "1")]
    pub(crate) msp_id: String,
    #[prost(string, tag = "2")]
    pub(crate) name: String,
    #[prost(bytes, tag = "3")]
    pub(crate) certifiers: Vec<u8>,
}

#[derive(Message)]
pub(crate) struct Principals {
    #[prost(message, repeated, tag = "1")]
    pub(crate) principals: Vec<Typed>,
}
