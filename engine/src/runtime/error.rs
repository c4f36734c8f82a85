//! Why a process could not start, or had to stop.

use std::io;
use std::net::SocketAddr;

use arma_party::folder::FolderError;
use arma_tuning::{Cpu, HostError, TopologyError};
use arma_wire::Role;

#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error(transparent)]
    Folder(#[from] FolderError),
    #[error(transparent)]
    Host(#[from] HostError),
    #[error(transparent)]
    Topology(#[from] TopologyError),
    #[error("this party has no {wanted}; its roles are {known}")]
    NoSuchRole { wanted: String, known: String },
    #[error(
        "port in use: {role} cannot listen on {address}; stop what listens there, or give {role} \
         another address in network.toml (for a new network, `arma init --base-port`)"
    )]
    PortInUse { role: Role, address: SocketAddr },
    #[error(
        "{role} cannot listen on {address}: {cause}; if the role runs on another host, leave it \
         out with --only, and if this host is behind NAT, set `bind = \"0.0.0.0\"` under [links] \
         in party.toml"
    )]
    Listen { role: Role, address: String, cause: io::Error },
    #[error("the executor on CPU {cpu} failed: {cause}")]
    Executor { cpu: Cpu, cause: String },
    #[error(transparent)]
    Journal(#[from] arma_party::ledger::LedgerError),
    #[error("{role} stopped: {cause}")]
    DiskFull { role: Role, cause: arma_storage::LogError },
    #[error("{role} stopped: {reason}")]
    Node { role: Role, reason: String },
}

impl RunError {
    pub(super) fn node(role: Role, reason: impl ToString) -> Self {
        Self::Node { role, reason: reason.to_string() }
    }

    pub(super) fn executor(cpu: Cpu, cause: impl ToString) -> Self {
        Self::Executor { cpu, cause: cause.to_string() }
    }
}
