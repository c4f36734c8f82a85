//! All that differs between two configs, for the people who sign.

use std::collections::{BTreeMap, BTreeSet};

use arma_wire::{NetworkConfig, Party, PartyId, PublicKey};
use toml::Value;

/// Lines that start with `+` for what comes, `-` for what goes and `~` for what changes.
pub fn difference(old: &NetworkConfig, new: &NetworkConfig) -> Vec<String> {
    let mut lines = Vec::new();
    let (before, after) = (parties_of(old), parties_of(new));
    for id in before.keys().filter(|id| !after.contains_key(id)) {
        lines.push(format!("- party {id}"));
    }
    for (id, party) in &after {
        let was = before.get(id);
        lines.extend(was.is_none().then(|| format!("+ party {id}")));
        let admins = was.map_or(&[][..], |was| &was.admins);
        compare_keys(&format!("party {id} admin"), admins, &party.admins, &mut lines);
        compare(&was.map(|was| nodes_of(was)).unwrap_or_default(), &nodes_of(party), &mut lines);
    }
    let order = |config: &NetworkConfig, other: &BTreeMap<PartyId, &Party>| {
        let staying = config.parties.iter().filter(|party| other.contains_key(&party.id));
        Vec::from_iter(staying.map(|party| party.id.to_string())).join(", ")
    };
    let (was, is) = (order(old, &after), order(new, &before));
    lines.extend((was != is).then(|| format!("~ the order of the parties: {was} -> {is}")));
    compare_keys("client", &old.clients.keys, &new.clients.keys, &mut lines);
    compare(&settings_of(old), &settings_of(new), &mut lines);
    lines
}

fn parties_of(config: &NetworkConfig) -> BTreeMap<PartyId, &Party> {
    config.parties.iter().map(|party| (party.id, party)).collect()
}

fn compare_keys(what: &str, old: &[PublicKey], new: &[PublicKey], lines: &mut Vec<String>) {
    let (old, new) = (BTreeSet::from_iter(old), BTreeSet::from_iter(new));
    lines.extend(old.difference(&new).map(|key| format!("- {what} {key}")));
    lines.extend(new.difference(&old).map(|key| format!("+ {what} {key}")));
}

/// Each name has a few values, of which only those that change are shown.
type Facts = BTreeMap<String, Vec<String>>;

fn compare(old: &Facts, new: &Facts, lines: &mut Vec<String>) {
    for name in BTreeSet::from_iter(old.keys().chain(new.keys())) {
        match (old.get(name), new.get(name)) {
            (Some(was), Some(is)) => {
                let changed = was.iter().zip(is).filter(|(was, is)| was != is);
                lines.extend(changed.map(|(was, is)| format!("~ {name}: {was} -> {is}")));
            }
            (Some(was), None) => lines.push(format!("- {name}: {}", was.join(", "))),
            (None, is) => lines.extend(is.map(|is| format!("+ {name}: {}", is.join(", ")))),
        }
    }
}

fn nodes_of(party: &Party) -> Facts {
    let nodes = party.nodes();
    nodes
        .map(|(node, it)| (node.to_string(), vec![it.address.clone(), format!("key {}", it.key)]))
        .collect()
}

/// All the rest, by dotted key, so that no setting can change unseen.
fn settings_of(config: &NetworkConfig) -> Facts {
    let mut rest = NetworkConfig { parties: Vec::new(), ..config.clone() };
    rest.clients.keys.clear();
    let mut pending = vec![(String::new(), Value::try_from(rest).expect("a config is TOML"))];
    let mut facts = Facts::new();
    while let Some((name, value)) = pending.pop() {
        match value {
            Value::Table(table) => {
                let dot = if name.is_empty() { "" } else { "." };
                pending
                    .extend(table.into_iter().map(|(key, it)| (format!("{name}{dot}{key}"), it)));
            }
            Value::String(text) => drop(facts.insert(name, vec![text])),
            other => drop(facts.insert(name, vec![other.to_string()])),
        }
    }
    facts
}
