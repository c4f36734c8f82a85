//! What all of a process's cores share, and what they report to its main thread.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::mpsc::Sender;
use std::sync::{Arc, PoisonError, RwLock};

use arma_party::LinkLimits;
use arma_party::folder::PartyFolder;
use arma_storage::LogError;
use arma_wire::Role;
use arma_wire::{Network, NodeId};

use super::RunError;
use super::archiving::Archiving;
use super::clock::Clock;
use super::counters::Tally;
use super::disks::Disks;
use super::mailbox::Mailbox;

pub(super) struct Process {
    /// With the config that the process started under.
    pub(super) folder: PartyFolder,
    pub(super) consenters_config: SharedConfig,
    pub(super) limits: LinkLimits,
    pub(super) clock: Clock,
    pub(super) disks: Disks,
    pub(super) archiving: Option<Archiving>,
    pub(super) tally: Arc<Tally>,
    pub(super) mailboxes: BTreeMap<NodeId, Arc<Mailbox>>,
    pub(super) verifiers: Vec<Arc<Mailbox>>,
    pub(super) stop: Arc<AtomicBool>,
    pub(super) events: Sender<Event>,
}

impl Process {
    pub(super) fn log_failure(&self, role: Role, error: LogError) -> RunError {
        match error.is_disk_full() {
            true => RunError::DiskFull { role, cause: error },
            false => RunError::node(role, error),
        }
    }

    pub(super) fn report(&self, event: Event) {
        // The receiver stays until every core has ended.
        self.events.send(event).ok();
    }
}

pub(super) enum Event {
    NodeRuns,
    Failed(RunError),
    CoreEnded,
}

/// The config that the consenter has adopted since it started, for the cores that verify for it.
#[derive(Default)]
pub(super) struct SharedConfig(RwLock<Option<Arc<Network>>>);

impl SharedConfig {
    pub(super) fn store(&self, network: Arc<Network>) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = Some(network);
    }

    pub(super) fn load(&self) -> Option<Arc<Network>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
