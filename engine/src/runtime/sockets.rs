//! The ports and the file descriptors that a process claims before it runs.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs as _};
use std::num::NonZeroUsize;

use arma_party::LinkLimits;
use arma_wire::Network;
use arma_wire::NodeId;
use arma_wire::Role;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::RunError;
use crate::listen::listen_on;

/// Listens on each of the endpoint's addresses that is this host's, and logs which those are.
pub(super) fn listen(
    node: NodeId,
    network: &Network,
    limits: &LinkLimits,
) -> Result<Vec<TcpListener>, RunError> {
    let (role, endpoint) =
        (node.role, network.endpoint(node).expect("a node that listens is listed"));
    let (host, port) = endpoint.host_and_port().expect("a network's addresses have been checked");
    let shown = limits
        .bind
        .map_or_else(|| endpoint.address.clone(), |ip| SocketAddr::new(ip, port).to_string());
    let failed = |cause| RunError::Listen { role, address: shown.clone(), cause };
    let mut ips =
        limits.bind.map_or_else(|| resolve(host), |ip| Ok([ip].into())).map_err(failed)?;
    if limits.bind.is_none() && is_alias_of_loopback(host, &ips) && spans_hosts(network, host) {
        tracing::warn!(
            "here {host} is a loopback address, which other hosts cannot dial; so {role} listens on all addresses"
        );
        ips = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()].into();
    }

    let (mut sockets, mut bound, mut cause) =
        (Vec::new(), Vec::new(), io::Error::other("the name has no address"));
    for address in ips.iter().map(|ip| SocketAddr::new(*ip, port)) {
        match listen_on(address, ips.len() > 1) {
            Ok(socket) => {
                sockets.push(socket);
                bound.push(address.to_string());
            }
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                return Err(RunError::PortInUse { role, address });
            }
            Err(error) => cause = error,
        }
    }
    if sockets.is_empty() {
        return Err(failed(cause));
    }
    tracing::info!("{role} listens on {}", bound.join(" and "));
    Ok(sockets)
}

fn resolve(host: &str) -> io::Result<BTreeSet<IpAddr>> {
    Ok((host, 0).to_socket_addrs()?.map(|address| address.ip()).collect())
}

/// Debian gives a host's own name the address 127.0.1.1.
fn is_alias_of_loopback(host: &str, ips: &BTreeSet<IpAddr>) -> bool {
    let means_loopback =
        host.parse::<IpAddr>().is_ok() || host.rsplit('.').next() == Some("localhost");
    !means_loopback && ips.iter().any(IpAddr::is_loopback)
}

/// Whether a node of the network is on another host than this one, whose name is `own`.
fn spans_hosts(network: &Network, own: &str) -> bool {
    let hosts = network.config().nodes().filter_map(|(_, at)| Some(at.host_and_port()?.0));
    let is_here = |host: &str| {
        host == own || resolve(host).is_ok_and(|ips| ips.iter().any(IpAddr::is_loopback))
    };
    !BTreeSet::from_iter(hosts).into_iter().all(is_here)
}

/// Raises the soft limit on open files to the hard one, and gives the limit in force.
pub(super) fn raise_open_files() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = if raised.is_ok() { maximum } else { current };
    limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

/// Lowers the limits until clients can hold at most half of the descriptors, and strangers a
/// quarter. A log that could not open its next segment would stop the process.
pub(super) fn fit_to_open_files(limits: &LinkLimits, roles: &[Role], files: usize) -> LinkLimits {
    let share = |part: usize, among: usize| {
        NonZeroUsize::new(files / part / among.max(1)).unwrap_or(NonZeroUsize::MIN)
    };
    let with_clients = roles.iter().filter(|role| serves_clients(**role)).count();
    LinkLimits {
        connections: limits.connections.min(share(2, with_clients)),
        pending_handshakes: limits.pending_handshakes.min(share(4, roles.len())),
        ..limits.clone()
    }
}

/// The least limit on open files under which `limits` hold as they are.
pub fn open_files_wanted(limits: &LinkLimits, roles: &[Role]) -> usize {
    let with_clients = roles.iter().filter(|role| serves_clients(**role)).count();
    let for_clients = limits.connections.get().saturating_mul(2 * with_clients.max(1));
    for_clients.max(limits.pending_handshakes.get().saturating_mul(4 * roles.len()))
}

pub(super) fn serves_clients(role: Role) -> bool {
    matches!(role, Role::Router(_) | Role::Assembler(_))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_for_loopback_is_told_from_a_wish_for_it() {
        let loopback = BTreeSet::from([IpAddr::from([127, 0, 1, 1])]);
        assert!(is_alias_of_loopback("arma-1.example", &loopback));
        for host in ["127.0.1.1", "localhost", "one.localhost"] {
            assert!(!is_alias_of_loopback(host, &loopback), "{host}");
        }
        assert!(!is_alias_of_loopback("arma-1.example", &[IpAddr::from([192, 0, 2, 1])].into()));
    }

    #[test]
    fn strangers_and_clients_cannot_take_every_descriptor() {
        let roles = [Role::Router(0), Role::Consenter, Role::Assembler(0), Role::Assembler(1)];
        let limits = LinkLimits::default();
        let wanted = open_files_wanted(&limits, &roles);
        assert_eq!(fit_to_open_files(&limits, &roles, wanted), limits);
        assert_ne!(fit_to_open_files(&limits, &roles, wanted - 1), limits);
        let tight = fit_to_open_files(&limits, &roles, 1024);
        assert_eq!((tight.connections.get(), tight.pending_handshakes.get()), (170, 64));
    }
}
