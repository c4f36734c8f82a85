//! From what an admin asks for to the whole next config.

use std::path::PathBuf;

use arma_wire::{ChangeError, Network, NetworkConfig, Party, PartyId, PublicKey};

use super::Setting;
use crate::folder::FolderError;
use crate::folder::public_half::PublicHalf;
use crate::folder::reading::read_file;

#[derive(Debug, thiserror::Error)]
pub enum EditError {
    #[error(transparent)]
    File(#[from] FolderError),
    /// What is asked for does not fit the config.
    #[error("{0}")]
    Mistaken(String),
    #[error("the change is refused: {0}")]
    Refused(#[from] ChangeError),
}

/// They are made in the order of the fields.
#[derive(Clone, Debug, Default)]
pub struct Edits {
    /// A file with the whole next config, in place of the present one.
    pub config: Option<PathBuf>,
    /// Public halves. A client's key is added. A party is added, or replaces the one with its id.
    pub include: Vec<PathBuf>,
    pub add_parties: Vec<Party>,
    pub remove_parties: Vec<PartyId>,
    pub revoke_clients: Vec<PublicKey>,
    pub settings: Vec<Setting>,
}

impl Edits {
    /// The next config, if it differs from the network's and may follow it.
    pub fn apply(&self, network: &Network) -> Result<NetworkConfig, EditError> {
        let mistaken = |message: String| Err(EditError::Mistaken(message));
        let mut next = match &self.config {
            Some(path) => NetworkConfig::from_toml(&read_file(path)?)
                .map_err(|error| FolderError::new(path, error))?,
            None => network.config().clone(),
        };
        let mut parties = self.add_parties.clone();
        for path in &self.include {
            let half = PublicHalf::read(path)?;
            let is_new = |key: &PublicKey| !next.clients.keys.contains(key);
            next.clients.keys.extend(Vec::from_iter(half.clients.into_iter().filter(is_new)));
            parties.extend(half.parties);
        }
        parties.sort_by_key(|party| party.id);
        if let Some(pair) = parties.windows(2).find(|pair| pair[0].id == pair[1].id) {
            return mistaken(format!("party {} is given twice; each needs its own id", pair[0].id));
        }
        for party in parties {
            match next.parties.iter_mut().find(|listed| listed.id == party.id) {
                Some(listed) => *listed = party,
                None => next.parties.push(party),
            }
        }
        if let Some(id) = self.remove_parties.iter().find(|id| !network.is_member(**id)) {
            let members = Vec::from_iter(network.members().map(|id| id.to_string())).join(", ");
            return mistaken(format!(
                "there is no party {id} to remove; the parties are {members}"
            ));
        }
        next.parties.retain(|party| !self.remove_parties.contains(&party.id));
        if let Some(key) = self.revoke_clients.iter().find(|key| !network.lists_client(key)) {
            let remedy = "`arma reconfigure show` lists the clients";
            return mistaken(format!("there is no client {key} to revoke; {remedy}"));
        }
        next.clients.keys.retain(|key| !self.revoke_clients.contains(key));
        for setting in &self.settings {
            let explain = |why| EditError::Mistaken(format!("cannot set {}: {why}", setting.key));
            next = setting.apply(&next).map_err(explain)?;
        }
        if next == *network.config() {
            let number = network.config_number();
            return Err(ChangeError::Unfit(format!("config {number} is like that already")).into());
        }
        check_advisable(network, &next)?;
        Ok(next)
    }
}

/// Checks what the nodes would, and that no admin brings back a key whose secret was erased or
/// stolen, as an outdated file would.
pub fn check_advisable(network: &Network, next: &NetworkConfig) -> Result<(), ChangeError> {
    network.check_successor(next)?;
    for party in &next.parties {
        let nodes = party.nodes().map(|(_, endpoint)| &endpoint.key);
        let nodes = nodes.filter(|key| network.node_with(key).is_none());
        let admins = party.admins.iter().filter(|key| network.party_of_admin(key).is_none());
        let is_retired = |key: &&PublicKey| network.has_listed(key) && !network.lists_client(key);
        if let Some(key) = nodes.chain(admins).find(is_retired) {
            return Err(ChangeError::Unfit(format!(
                "it gives party {} the retired key {key}; make the file afresh from config {}",
                party.id,
                network.config_number()
            )));
        }
    }
    Ok(())
}
