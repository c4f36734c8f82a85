//! A client's folder: the network config and the client's key.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use arma_wire::{Network, PartyId, SecretKey};

use crate::Error;

/// One client of one network. It holds no connection, and is cheap to clone.
#[derive(Clone, Debug)]
pub struct Client {
    network: Arc<Network>,
    key: SecretKey,
}

impl Client {
    pub fn new(network: Arc<Network>, key: SecretKey) -> Self {
        Self { network, key }
    }

    /// Loads `network.toml` and `client.key` from a folder that `arma init` wrote.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, Error> {
        Self::open_with_key(&folder, folder.as_ref().join("client.key"))
    }

    /// Like [`Self::open`], with another key file.
    pub fn open_with_key(folder: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self, Error> {
        let network = load(&folder.as_ref().join("network.toml"), Network::from_toml)?;
        Ok(Self::new(Arc::new(network), load(key.as_ref(), SecretKey::from_file)?))
    }

    pub fn network(&self) -> &Arc<Network> {
        &self.network
    }

    pub fn key(&self) -> &SecretKey {
        &self.key
    }

    /// Fails early where every party would turn the key away.
    pub(crate) fn check_key(&self, signs: bool) -> Result<(), Error> {
        let clients = &self.network.config().clients;
        let key = self.key.public();
        if (clients.tls || signs && clients.signed) && !self.network.lists_client(&key) {
            return Err(Error::UnknownClient(key));
        }
        Ok(())
    }

    pub(crate) fn check_party(&self, party: PartyId) -> Result<(), Error> {
        self.network.party(party).map(drop).ok_or(Error::NoSuchParty(party))
    }
}

fn load<T, E: Display>(path: &Path, parse: impl Fn(&[u8]) -> Result<T, E>) -> Result<T, Error> {
    let failed = |problem| Error::File { path: path.to_owned(), problem };
    let bytes = std::fs::read(path).map_err(|error| {
        failed(format!(
            "{error}; name the client folder that `arma init` wrote, such as DIR/client"
        ))
    })?;
    parse(&bytes).map_err(|error| failed(error.to_string()))
}
