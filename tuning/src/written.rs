//! The `[cores]` table of `party.toml`.

use std::collections::BTreeMap;

use arma_wire::Role;
use serde::Deserialize;
use toml::Spanned;

use crate::core_map::Placement;
use crate::{CpuList, Topology, Workload, clashes};

type Written = Spanned<CpuList>;

/// Empty, it asks for the automatic map.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct CoreSettings {
    /// Confines the automatic map.
    cpus: Option<Written>,
    routers: Option<Written>,
    shards: Option<Written>,
    consensus: Option<Written>,
    assemblers: Option<Written>,
    /// Places single shards, by number, whatever `shards` says.
    shard: BTreeMap<String, Written>,
}

/// What is wrong with `[cores]`, and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct MapError {
    /// Where the fault is, in bytes from the start of the TOML text.
    pub offset: usize,
    message: String,
}

impl MapError {
    fn at(list: &Written, message: String) -> Self {
        Self { offset: list.span().start, message }
    }
}

impl CoreSettings {
    fn lists(&self) -> impl Iterator<Item = &Written> {
        let by_kind = [&self.routers, &self.shards, &self.consensus, &self.assemblers];
        by_kind.into_iter().flatten().chain(self.shard.values())
    }

    /// Each key that is set, as it is written within the table, with its list.
    pub fn entries(&self) -> Vec<(String, CpuList)> {
        let Self { cpus, routers, shards, consensus, assemblers, shard } = self;
        let names = ["cpus", "routers", "shards", "consensus", "assemblers"];
        let by_kind = names.into_iter().zip([cpus, routers, shards, consensus, assemblers]);
        let by_kind = by_kind.filter_map(|(name, list)| Some((name.to_owned(), list.as_ref()?)));
        let single = shard.iter().map(|(number, list)| (format!("shard.{number}"), list));
        by_kind.chain(single).map(|(key, list)| (key, list.get_ref().clone())).collect()
    }

    pub(crate) fn is_written(&self) -> bool {
        self.lists().next().is_some()
    }

    pub(crate) fn confinement(&self, topology: &Topology) -> Result<Option<CpuList>, MapError> {
        self.cpus.as_ref().map(|cpus| usable("cpus", cpus, topology).cloned()).transpose()
    }

    /// Only the lists that this process needs are held against the topology: the party's other
    /// roles may run on a host with other CPUs.
    pub(crate) fn place(
        &self,
        workload: &Workload,
        topology: &Topology,
    ) -> Result<Placement, MapError> {
        if let Some(cpus) = &self.cpus {
            let message = "cores.cpus confines the automatic map, but this table also places \
                           roles itself; remove either cpus or the other keys";
            return Err(MapError::at(cpus, message.to_owned()));
        }
        self.check_single_shards(workload.shards)?;
        let mut placement = Placement::default();
        for &role in &workload.roles {
            self.add(role, &mut placement, topology)?;
        }
        Ok(placement)
    }

    /// Also those with the roles of other processes on this host, as far as they are placed.
    pub(crate) fn clashes(&self, workload: &Workload, topology: &Topology) -> Vec<MapError> {
        let mut placement = Placement::default();
        for &role in &workload.roles_on_host {
            self.add(role, &mut placement, topology).ok();
        }
        let on_its_line = |(role, message)| Some(MapError::at(self.list_for(role).1?, message));
        clashes::find(&placement, topology).into_iter().filter_map(on_its_line).collect()
    }

    fn add(&self, role: Role, to: &mut Placement, topology: &Topology) -> Result<(), MapError> {
        let (key, list, turn) = self.list_for(role);
        let list = list.ok_or_else(|| self.unplaced(role, &key, topology))?;
        let cpus = usable(&key, list, topology)?;
        to.nodes.insert(role, cpus[usize::from(turn) % cpus.len()]);
        if role == Role::Consenter {
            let first_mentions = (1..cpus.len()).filter(|at| !cpus[..*at].contains(&cpus[*at]));
            to.verifiers = first_mentions.map(|at| cpus[at]).collect();
        }
        Ok(())
    }

    /// The key that places a role, its list, and the role's turn when the list is dealt.
    fn list_for(&self, role: Role) -> (String, Option<&Written>, u16) {
        match role {
            Role::Router(index) => ("routers".to_owned(), self.routers.as_ref(), index),
            Role::Batcher(shard) => match self.shard.get(&shard.to_string()) {
                Some(cpu) => (format!("shard.{shard}"), Some(cpu), 0),
                None => ("shards".to_owned(), self.shards.as_ref(), shard.0),
            },
            Role::Consenter => ("consensus".to_owned(), self.consensus.as_ref(), 0),
            Role::Assembler(index) => ("assemblers".to_owned(), self.assemblers.as_ref(), index),
        }
    }

    fn check_single_shards(&self, shards: u16) -> Result<(), MapError> {
        for (name, cpus) in &self.shard {
            let message = if !(0..shards).any(|shard| shard.to_string() == *name) {
                format!("cores.shard names {name:?}; this network's shards are 0 to {}", shards - 1)
            } else if cpus.get_ref().len() > 1 {
                format!("cores.shard.{name} lists several CPUs; a shard runs on one, so name one")
            } else {
                continue;
            };
            return Err(MapError::at(cpus, message));
        }
        Ok(())
    }

    fn unplaced(&self, role: Role, key: &str, topology: &Topology) -> MapError {
        let allowed = topology.allowed();
        let (what, other_way) = match role {
            Role::Batcher(shard) => {
                (format!("shard {shard}"), format!(" or `shard.{shard} = {}`", allowed[0]))
            }
            _ => (role.to_string(), String::new()),
        };
        MapError {
            offset: self.lists().map(|list| list.span().start).min().unwrap_or(0),
            message: format!(
                "[cores] gives {what} no CPU; add a line like `{key} = \"{allowed}\"`{other_way}, \
                 or empty the table to get the automatic map"
            ),
        }
    }
}

fn usable<'a>(key: &str, list: &'a Written, topology: &Topology) -> Result<&'a CpuList, MapError> {
    for &cpu in list.get_ref().iter() {
        let (fault, other_way) = match topology.info(cpu) {
            Some(info) if info.is_usable() => continue,
            Some(_) => ("this process may not use", ", or widen its cpuset or CPU affinity"),
            None => ("this host does not have online", ""),
        };
        let choices = topology.usable();
        let message =
            format!("cores.{key} names CPU {cpu}, which {fault}; choose from {choices}{other_way}");
        return Err(MapError::at(list, message));
    }
    Ok(list.get_ref())
}
