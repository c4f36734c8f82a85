//! The ways in which an operator changes a config.

use arma_wire::{Endpoint, Limits, Network, NetworkConfig, NodeId, Party, PartyId, Timeouts};

use crate::scheme::{Holder, guest_key, key_of};

#[derive(Clone, Debug)]
pub enum Edit {
    /// With the next free number. Its nodes run once [`crate::Simulation::launch`] starts them.
    AddParty,
    RemoveParty(PartyId),
    /// Those of all its nodes, and its admin's.
    RotateKeys(PartyId),
    /// Gives all its nodes new addresses.
    Move(PartyId),
    /// Sets how many it has.
    Routers(PartyId, u16),
    Assemblers(PartyId, u16),
    /// Takes away the key of the second client.
    RevokeGuest,
    Limits(Limits),
    Timeouts(Timeouts),
}

/// The network's newest config, after `edits`.
pub(crate) fn edited(network: &Network, edits: &[Edit]) -> NetworkConfig {
    let (mut config, issue) = (network.config().clone(), network.config_number().next().0);
    let mut free = network.next_party_id();
    for edit in edits {
        match edit {
            Edit::AddParty => {
                config.parties.push(new_party(free, config.shards, 1, 1));
                free = free.next();
            }
            Edit::RemoveParty(id) => config.parties.retain(|party| party.id != *id),
            Edit::RevokeGuest => config.clients.keys.retain(|key| *key != guest_key().public()),
            Edit::Limits(limits) => config.limits = limits.clone(),
            Edit::Timeouts(timeouts) => config.timeouts = timeouts.clone(),
            Edit::RotateKeys(id)
            | Edit::Move(id)
            | Edit::Routers(id, _)
            | Edit::Assemblers(id, _) => {
                let party = config.parties.iter_mut().find(|party| party.id == *id);
                party.into_iter().for_each(|party| edit_party(party, edit, issue));
            }
        }
    }
    config
}

fn edit_party(party: &mut Party, edit: &Edit, issue: u64) {
    let (id, nodes): (_, Vec<_>) = (party.id, party.nodes().map(|(node, _)| node).collect());
    let Party { admins, routers, batchers, consenter, assemblers, .. } = party;
    let resize = |list: &mut Vec<Endpoint>, count: u16, node: fn(PartyId, u16) -> NodeId| {
        list.extend((list.len() as u16..count).map(|index| endpoint(node(id, index), issue)));
        list.truncate(count.into());
    };
    match edit {
        Edit::Routers(_, count) => resize(routers, *count, PartyId::router),
        Edit::Assemblers(_, count) => resize(assemblers, *count, PartyId::assembler),
        Edit::RotateKeys(_) => *admins = vec![key_of(Holder::Admin(id), issue).public()],
        _ => {}
    }
    let endpoints = routers.iter_mut().chain(batchers).chain([consenter]).chain(assemblers);
    for (old, node) in endpoints.zip(nodes) {
        match edit {
            Edit::RotateKeys(_) => old.key = endpoint(node, issue).key,
            Edit::Move(_) => old.address = endpoint(node, issue).address,
            _ => {}
        }
    }
}

pub(crate) fn new_party(id: PartyId, shards: u16, routers: u16, assemblers: u16) -> Party {
    let first = |node| endpoint(node, 0);
    Party {
        id,
        admins: vec![key_of(Holder::Admin(id), 0).public()],
        consenter: first(id.consenter()),
        routers: (0..routers).map(|index| first(id.router(index))).collect(),
        batchers: (0..shards).map(|shard| first(id.batcher(arma_wire::ShardId(shard)))).collect(),
        assemblers: (0..assemblers).map(|index| first(id.assembler(index))).collect(),
    }
}

fn endpoint(node: NodeId, issue: u64) -> Endpoint {
    Endpoint {
        address: format!("{}.party-{}.site-{issue}.invalid:1", node.role.file_name(), node.party),
        key: key_of(Holder::Node(node), issue).public(),
    }
}
