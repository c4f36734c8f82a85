//! What one process has to place, and what else `network.toml` puts on its host.

use std::collections::BTreeSet;
use std::net::IpAddr;

use arma_wire::{Endpoint, NetworkConfig, PartyId, Role};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Workload {
    /// The roles that this process runs.
    pub(crate) roles: BTreeSet<Role>,
    /// Those, and the party's other roles on the same host. Processes that each run a few of them
    /// all work out the same map, and so keep out of each other's way.
    pub(crate) roles_on_host: BTreeSet<Role>,
    pub(crate) parties_on_host: usize,
    /// This party's place among them.
    pub(crate) rank_on_host: usize,
    /// The party's, if the config gives it as a number.
    pub(crate) address: Option<IpAddr>,
    pub(crate) shards: u16,
    /// Routers verify a signature for each transaction.
    pub(crate) signed: bool,
}

impl Workload {
    /// The work of a process that runs these roles of `party`.
    pub fn new(config: &NetworkConfig, party: PartyId, roles: &[Role]) -> Self {
        let roles: BTreeSet<Role> = roles.iter().copied().collect();
        let ours = config.nodes().filter(|(id, _)| id.party == party && roles.contains(&id.role));
        let hosts: BTreeSet<Host> = ours.map(|(_, endpoint)| Host::of(endpoint)).collect();
        let mut roles_on_host = roles.clone();
        let mut parties = BTreeSet::from([party]);
        for (node, _) in config.nodes().filter(|(_, at)| hosts.contains(&Host::of(at))) {
            parties.insert(node.party);
            if node.party == party {
                roles_on_host.insert(node.role);
            }
        }
        Self {
            roles,
            roles_on_host,
            parties_on_host: parties.len(),
            rank_on_host: parties.range(..party).count(),
            address: hosts
                .iter()
                .find_map(|host| if let Host::Address(ip) = host { Some(*ip) } else { None }),
            shards: config.shards,
            signed: config.clients.signed,
        }
    }

    /// The party's place among those on its host, from 0, and their count.
    pub fn place_on_host(&self) -> (usize, usize) {
        (self.rank_on_host, self.parties_on_host)
    }
}

/// A host as far as its address tells. Names are not looked up.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Host {
    Loopback,
    Address(IpAddr),
    Name(String),
}

impl Host {
    fn of(endpoint: &Endpoint) -> Self {
        let host = endpoint.host_and_port().map_or(endpoint.address.as_str(), |(host, _)| host);
        let name = host.trim_end_matches('.').to_ascii_lowercase();
        match name.parse().map(|ip: IpAddr| ip.to_canonical()) {
            Ok(ip) if ip.is_loopback() => Self::Loopback,
            Ok(ip) => Self::Address(ip),
            Err(_) if name == "localhost" || name.ends_with(".localhost") => Self::Loopback,
            Err(_) => Self::Name(name),
        }
    }
}
