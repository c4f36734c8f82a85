//! Addresses for the gateways of a new network.

use std::collections::BTreeSet;

use arma_wire::{NetworkConfig, Party};

/// The addresses that are in use so far.
pub(super) struct Taken(BTreeSet<(String, u16)>);

impl Taken {
    pub(super) fn by_nodes(config: &NetworkConfig) -> Self {
        Self(config.nodes().filter_map(|(_, node)| parts(&node.address)).collect())
    }

    /// Takes an address unless it is in use, and says whether it did.
    pub(super) fn take(&mut self, address: &str) -> bool {
        parts(address).is_some_and(|parts| self.0.insert(parts))
    }

    /// Takes the first free port above the party's router.
    pub(super) fn take_next(&mut self, party: &Party) -> Option<String> {
        let (host, port) = party.routers.first()?.address.rsplit_once(':')?;
        let mut addresses = (port.parse().ok()?..=u16::MAX).map(|port| format!("{host}:{port}"));
        addresses.find(|address| self.take(address))
    }
}

pub(super) fn is_on_host_of(party: &Party, address: &str) -> bool {
    let host = |address| parts(address).map(|(host, _)| host);
    party.routers.first().is_some_and(|router| host(&router.address) == host(address))
}

pub(super) fn are_same(one: &str, other: &str) -> bool {
    parts(one) == parts(other)
}

fn parts(address: &str) -> Option<(String, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    let host = host.to_ascii_lowercase();
    Some((if host == "localhost" { "127.0.0.1".to_owned() } else { host }, port.parse().ok()?))
}
