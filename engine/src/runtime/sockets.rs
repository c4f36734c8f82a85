//! The ports and the file descriptors that a process claims before it runs.

use std::io;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs as _};
use std::num::NonZeroUsize;

use arma_party::LinkLimits;
use arma_wire::{Endpoint, Role};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::RunError;
use crate::listen::listen_on;

/// Listens on the first of the endpoint's addresses that is this host's.
pub(super) fn listen(
    role: Role,
    endpoint: &Endpoint,
    limits: &LinkLimits,
) -> Result<TcpListener, RunError> {
    let (host, port) = endpoint.host_and_port().expect("a network's addresses have been checked");
    let (shown, addresses) = match limits.bind.map(|ip| SocketAddr::new(ip, port)) {
        Some(address) => (address.to_string(), Ok(vec![address].into_iter())),
        None => (endpoint.address.clone(), (host, port).to_socket_addrs()),
    };
    let failed = |cause| RunError::Listen { role, address: shown.clone(), cause };
    let mut cause = io::Error::other("the name has no address");
    for address in addresses.map_err(failed)? {
        match listen_on(address) {
            Ok(listener) => return Ok(listener),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                return Err(RunError::PortInUse { role, address });
            }
            Err(error) => cause = error,
        }
    }
    Err(failed(cause))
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
    use arma_wire::PublicKey;

    use super::*;

    #[test]
    fn a_port_in_use_is_named_with_its_role() {
        let taken = listen_on("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = taken.local_addr().unwrap().to_string();
        let endpoint = Endpoint { address: address.clone(), key: PublicKey([0; 32]) };
        let error = listen(Role::Consenter, &endpoint, &LinkLimits::default()).unwrap_err();
        let expected = format!("port in use: consenter cannot listen on {address};");
        assert!(error.to_string().starts_with(&expected), "{error}");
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
