//! Hosts and ports for the nodes of a new network.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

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
