//! The `[fabric]` table of a network that serves a Hyperledger Fabric channel.
//!
//! Its transactions are Fabric's envelopes, which a [`crate::Validator`] judges.

use std::collections::BTreeSet;

use rkyv::Archive;
use serde::{Deserialize, Serialize};

use crate::{ConfigError, Endpoint, NetworkConfig, PartyId};

#[derive(
    Clone, Debug, PartialEq, Serialize, Deserialize, Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Fabric {
    /// The SHA-256 of the genesis block's file, in hex.
    pub genesis: String,
    /// One for each party, in their order.
    #[serde(rename = "gateway")]
    pub gateways: Vec<Gateway>,
}

#[derive(
    Clone, Debug, PartialEq, Serialize, Deserialize, Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Gateway {
    pub party: PartyId,
    /// The id under which the genesis block lists the party.
    pub consenter: u32,
    /// Where it serves Fabric's clients.
    pub addresses: Vec<String>,
    /// Where the other gateways reach it, and its key, which is also a client's.
    pub link: Endpoint,
}

impl Fabric {
    pub(crate) fn validate(&self, config: &NetworkConfig) -> Result<(), ConfigError> {
        let invalid = |message: String| Err(ConfigError::Invalid(message));
        if !self.gateways.iter().map(|it| it.party).eq(config.parties.iter().map(|it| it.id)) {
            return invalid("[fabric] must list one gateway for each party, in their order".into());
        }
        let mut taken = BTreeSet::from_iter(config.nodes().map(|(_, node)| &node.address));
        for Gateway { party, addresses, link, .. } in &self.gateways {
            if addresses.is_empty()
                || !config.clients.tls
                || !config.clients.keys.contains(&link.key)
            {
                return invalid(format!(
                    "party {party}'s gateway needs an address, its key in clients.keys, and clients.tls"
                ));
            }
            for address in addresses.iter().chain([&link.address]) {
                let fault = match (Endpoint { address: address.clone(), ..*link }).host_and_port() {
                    None => "write it like 10.0.0.1:7050, [fd00::1]:7050 or host.example:7050",
                    Some(_) if !taken.insert(address) => "something else has the same address",
                    Some(_) => continue,
                };
                return invalid(format!("party {party}'s gateway is at {address:?}; {fault}"));
            }
        }
        Ok(())
    }
}
