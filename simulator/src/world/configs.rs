//! What a driver and an operator do when the config changes.

use std::sync::Arc;
use std::time::Duration;

use arma_roles::node::{Input, Past};
use arma_wire::{Message, Network, NodeId, PartyId, Reconfiguration, Role, Signer};

use super::process::Process;
use super::{Event, ProcessId, World};
use crate::check::{Verdict, ensure};
use crate::client::{ConnectionId, Owner};
use crate::scheme::secret_of;

impl World {
    /// Every party that has ever been listed.
    pub(crate) fn all_parties(&self) -> Vec<PartyId> {
        self.network
            .members()
            .chain(self.network.former_parties().map(|(party, _)| party))
            .collect()
    }

    /// Adds the signature of each of these parties' admins.
    pub(crate) fn approve(&self, reconfiguration: &mut Reconfiguration, parties: &[PartyId]) {
        let admins = parties.iter().filter_map(|party| self.network.party(*party)?.admins.first());
        admins.for_each(|admin| reconfiguration.approve(&self.network, &secret_of(admin)));
    }

    pub(crate) fn petition(
        &mut self,
        party: PartyId,
        reconfiguration: &Reconfiguration,
    ) -> ConnectionId {
        let connection = self.dial(party.router(0), Owner::Probe(Vec::new()));
        self.request(connection, Message::Reconfigure(Arc::new(reconfiguration.clone())));
        connection
    }

    /// Starts a party that has not run yet, or one that has retired.
    pub(crate) fn launch(&mut self, party: PartyId) {
        for id in self.strike(party.into(), "launch") {
            let process = &mut self.processes[id];
            (process.is_shelved, process.farewell) = (false, None);
        }
        self.restart(party.into(), Duration::ZERO);
    }

    /// Starts the party on a new host: blank disks, no past, and a folder with the newest config.
    pub(crate) fn replace_host(&mut self, party: PartyId) {
        self.wipe(party);
        for id in self.strike(party.into(), "new host") {
            self.processes[id].past = Past::None;
            self.install(self.processes[id].node, false);
        }
        self.restart(party.into(), Duration::ZERO);
    }

    /// Gives a node of the newest config a folder, for each of its twins. Says which processes.
    pub(super) fn install(&mut self, node: NodeId, twins: bool) -> Vec<ProcessId> {
        let signer = signer_in(&self.network, node).expect("the config lists it");
        let mut installed = Vec::new();
        for second_twin in [false, true].into_iter().take(1 + usize::from(twins)) {
            let id = *self.directory.entry((node, second_twin)).or_insert(self.processes.len());
            if id == self.processes.len() {
                self.processes.push(Process::new(signer.clone(), second_twin, self.dice.fork()));
            }
            self.stop(id);
            (self.processes[id].signer, self.processes[id].farewell) = (signer.clone(), None);
            installed.push(id);
        }
        self.links.grow(self.processes.len());
        installed
    }

    /// A node has stored this config, and so it is decided.
    pub(super) fn observe_config(&mut self, id: ProcessId, network: &Arc<Network>) -> Verdict {
        let (number, known) = (network.config_number(), self.network.config_number());
        let (Some(step), Some(earlier)) = (network.step(), network.earlier()) else {
            return Ok(());
        };
        if number <= known {
            let first = self.checks.configs.get(number)?.network.step();
            let header = first.map(|first| &first.certified.header);
            ensure!(header == Some(&step.certified.header), "config {number} has two steps");
            return Ok(());
        }
        self.observe_config(id, earlier)?;
        self.checks.evidence.check_certificate(&step.certified, &self.checks.configs)?;
        self.checks.configs.extend(network.clone())?;
        self.observe_header(id, &step.certified)?;
        self.trace.line(self.now, format_args!("CONFIG {number}: {:?}", step.change));
        self.network = network.clone();
        self.replan_frames();
        let is_new = |node: &NodeId| earlier.endpoint(*node).is_none();
        for node in network.config().nodes().map(|(node, _)| node).filter(is_new) {
            let consenter = self.directory.get(&(node.party.consenter(), false));
            let is_shelved = consenter.is_none_or(|id| self.processes[*id].is_shelved);
            let twins = self.directory.contains_key(&(node.party.consenter(), true));
            for id in self.install(node, twins) {
                self.processes[id].is_shelved = is_shelved;
                self.agenda.add(self.now, Event::Restart(id));
            }
        }
        Ok(())
    }

    /// Stores a config in the process's folder, with the key that it gives the node. Says whether
    /// it was news.
    pub(super) fn store_config(
        &mut self,
        id: ProcessId,
        network: Arc<Network>,
    ) -> Result<bool, String> {
        self.observe_config(id, &network)?;
        let Process { node, signer, .. } = &mut self.processes[id];
        let is_news = network.config_number() > signer.network().config_number();
        if is_news {
            let next = signer_in(&network, *node).unwrap_or_else(|| signer.under(network));
            let earlier = std::mem::replace(signer, next);
            self.end_outdated_links(id, earlier.network());
        }
        Ok(is_news)
    }

    pub(super) fn put_in_force(&mut self, id: ProcessId) -> Verdict {
        let Process { node, signer, .. } = &self.processes[id];
        let (signer, config) = (signer.clone(), signer.network().config_number());
        self.trace.line(self.now, format_args!("{node} adopts config {config}"));
        self.handle(id, Input::Adopted(signer))
    }

    /// What a batcher has accepted stays promised, for it may retire only once that is ordered.
    pub(super) fn retire(&mut self, id: ProcessId, farewell: String) -> Verdict {
        let Process { node, pooling_since, .. } = self.processes[id];
        self.trace.line(self.now, format_args!("{node} retires: {farewell}"));
        let own = self.processes[id].signer.network();
        ensure!(
            !own.is_member(node.party) || own.endpoint(node).is_none(),
            "{node} retires, though it is listed"
        );
        self.stop(id);
        let process = &mut self.processes[id];
        process.farewell = Some(farewell);
        if matches!(node.role, Role::Batcher(_)) {
            process.pooling_since = pooling_since;
        }
        Ok(())
    }
}

pub(crate) fn signer_in(network: &Arc<Network>, node: NodeId) -> Option<Signer> {
    Signer::new(network.clone(), secret_of(&network.endpoint(node)?.key))
}
