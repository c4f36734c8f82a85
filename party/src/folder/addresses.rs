//! Hosts and ports for new nodes.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use arma_wire::{Endpoint, Party, PartyId};

/// By default a network stays within this many ports.
const PORT_RANGE: usize = 200;

/// A name or an IP address at which others reach a party.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Name(String),
    Address(IpAddr),
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        match bare.parse::<IpAddr>() {
            Ok(address) if address.is_unspecified() => Err(format!(
                "nobody can connect to {address}; name the host as the others see it, and set \
                 links.bind in party.toml to listen on every interface"
            )),
            Ok(address) => Ok(Self::Address(address)),
            Err(_) if is_name(text) => Ok(Self::Name(text.to_ascii_lowercase())),
            Err(_) => Err(format!(
                "{text:?} is not a host; write one like a.example, 10.0.0.1 or fd00::1, with no port"
            )),
        }
    }
}

fn is_name(text: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    let is_mistyped_address = text.chars().all(|c| c.is_ascii_digit() || c == '.');
    !is_mistyped_address && text.strip_suffix('.').unwrap_or(text).split('.').all(is_label)
}

/// As it stands in front of `:port`.
impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Address(IpAddr::V4(address)) => address.fmt(f),
            Self::Address(IpAddr::V6(address)) => write!(f, "[{address}]"),
        }
    }
}

impl Host {
    /// Hosts for a network on this machine. One too large for its port range gives each party a
    /// loopback address of its own.
    pub(super) fn loopbacks(parties: u8, nodes_per_party: usize) -> Vec<Self> {
        let fits = usize::from(parties) * nodes_per_party <= PORT_RANGE;
        let address = |party| Ipv4Addr::new(127, 0, 0, if fits { 1 } else { party });
        (1..=parties).map(|party| Self::Address(address(party).into())).collect()
    }

    pub(super) fn of(endpoint: &Endpoint) -> Option<Self> {
        endpoint.host_and_port()?.0.parse().ok()
    }

    fn is_loopback(&self) -> bool {
        matches!(self.port_space(), Self::Address(address) if address.is_loopback())
    }

    /// Parties with equal values here must not have a port in common.
    fn port_space(&self) -> Self {
        match self {
            Self::Name(name) if name != "localhost" => self.clone(),
            Self::Address(address) if address.is_ipv4() || !address.is_loopback() => self.clone(),
            // `localhost` may stand for either of the other two.
            _ => Self::Address(Ipv4Addr::LOCALHOST.into()),
        }
    }
}

/// Each party's first port: `base_port`, or the next one free if it shares its host.
pub(super) fn first_ports(hosts: &[Host], base_port: u16, nodes_per_party: usize) -> Vec<usize> {
    let mut next_free = BTreeMap::new();
    let take = |host: &Host| {
        let next = next_free.entry(host.port_space()).or_insert(usize::from(base_port));
        std::mem::replace(next, *next + nodes_per_party)
    };
    hosts.iter().map(take).collect()
}

/// The host and port of each of the parties' nodes.
fn places<'a>(parties: &'a [&Party]) -> impl Iterator<Item = (Option<Host>, usize)> + 'a {
    let endpoints = parties.iter().flat_map(|party| party.nodes()).map(|(_, endpoint)| endpoint);
    endpoints.map(|it| (Host::of(it), it.host_and_port().map_or(0, |(_, port)| port.into())))
}

fn lowest_port(parties: &[&Party]) -> usize {
    places(parties).map(|(_, port)| port).min().unwrap_or_default()
}

/// The port above all that the parties have on `host`, or their lowest if they have none there.
pub(super) fn next_port(parties: &[&Party], host: &Host) -> usize {
    let is_there = |other: &Host| other.port_space() == host.port_space();
    let there = places(parties).filter(|(other, _)| other.as_ref().is_some_and(is_there));
    there.map(|(_, port)| port + 1).max().unwrap_or_else(|| lowest_port(parties))
}

/// A host and first port for party `id`, if the others are all on this machine. Like a new
/// network, it gets a loopback address of its own where it would leave their port range.
pub(super) fn local_place(parties: &[&Party], id: PartyId, nodes: usize) -> Option<(Host, usize)> {
    if !places(parties).all(|(host, _)| host.is_some_and(|host| host.is_loopback())) {
        return None;
    }
    let shared = Host::Address(Ipv4Addr::LOCALHOST.into());
    let fits = next_port(parties, &shared) + nodes <= lowest_port(parties) + PORT_RANGE;
    let [high, low] = id.0.to_be_bytes();
    let host = if fits { shared } else { Host::Address(Ipv4Addr::new(127, 0, high, low).into()) };
    let port = next_port(parties, &host);
    Some((host, port))
}
