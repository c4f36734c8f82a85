//! A client's folder: the genesis config, the configs since, and the client's key.

use std::fmt::Display;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arma_wire::{Network, PartyId, SecretKey};
use rustls::ClientConfig;

use crate::Error;
use crate::configs::Configs;

/// How long the parties get to say whether a later config lists a key or a party.
const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(5);

/// One client of one network. It holds no connection, and is cheap to clone.
///
/// Whatever is started from it follows the network's changes of config by itself.
#[derive(Clone, Debug)]
pub struct Client {
    pub(crate) network: Arc<Network>,
    pub(crate) configs: Arc<Configs>,
    #[cfg(feature = "archive")]
    pub(crate) archive: Option<Arc<arma_archive::Store>>,
    key: SecretKey,
    /// Made for the first secured link. Making it is a tenth of a handshake.
    tls: Arc<OnceLock<Arc<ClientConfig>>>,
}

impl Client {
    /// Loads `network.toml` and `client.key` from a client's folder, as `arma init` writes it.
    /// Later configs are kept there too, if the folder is writable.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, Error> {
        Self::open_with_key(&folder, folder.as_ref().join("client.key"))
    }

    /// Like [`Self::open`], with another key file.
    pub fn open_with_key(folder: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self, Error> {
        let remedy = "name the client folder that `arma init` wrote, such as DIR/client";
        let genesis = load(&folder.as_ref().join("network.toml"), remedy, Network::from_toml)?;
        let remedy = "name a client's key file, such as DIR/client/client.key";
        let key = load(key.as_ref(), remedy, SecretKey::from_file)?;
        Ok(Self::with_configs(Configs::in_folder(folder.as_ref(), genesis), key))
    }

    /// A client with no folder.
    #[cfg(feature = "internals")]
    pub fn new(network: Arc<Network>, key: SecretKey) -> Self {
        Self::with_configs(Configs::in_memory(network), key)
    }

    fn with_configs(configs: Configs, key: SecretKey) -> Self {
        Self {
            network: configs.newest(),
            configs: Arc::new(configs),
            #[cfg(feature = "archive")]
            archive: None,
            key,
            tls: Arc::default(),
        }
    }

    /// The config as of opening, or of [`Self::refreshed`].
    #[cfg_attr(feature = "internals", visibility::make(pub))]
    pub(crate) fn network(&self) -> &Arc<Network> {
        &self.network
    }

    /// The newest config that this client or a clone has verified.
    #[cfg_attr(feature = "internals", visibility::make(pub))]
    pub(crate) fn newest(&self) -> Arc<Network> {
        self.configs.newest()
    }

    /// What it connects and signs with.
    #[cfg_attr(feature = "internals", visibility::make(pub))]
    pub(crate) fn key(&self) -> &SecretKey {
        &self.key
    }

    pub(crate) fn tls(&self) -> Result<Arc<ClientConfig>, rustls::Error> {
        if let Some(config) = self.tls.get() {
            return Ok(config.clone());
        }
        let config = arma_wire::tls::open_dialler(&self.key)?;
        Ok(self.tls.get_or_init(|| config).clone())
    }

    /// The newest config, if it is not `known`.
    pub(crate) fn newer_than(&self, known: &Network) -> Option<Arc<Network>> {
        Some(self.newest()).filter(|newest| newest.config_number() > known.config_number())
    }

    /// Fails early where every party would turn the key away, or one of `parties` is not listed.
    /// Only then does it ask the network, for a later config may list them.
    pub(crate) fn check_access(&self, signs: bool, parties: &[PartyId]) -> Result<(), Error> {
        let check = |network: &Network| {
            self.check_key(network, signs)?;
            let stranger = parties.iter().find(|party| !network.is_member(**party));
            stranger.map_or(Ok(()), |party| Err(Error::NoSuchParty(*party)))
        };
        check(&self.newest()).or_else(|_| check(&self.refreshed(LOOK_UP_TIMEOUT)?.network))
    }

    /// An admin's key may read and ask, as a client's may.
    pub(crate) fn check_key(&self, network: &Network, signs: bool) -> Result<(), Error> {
        let (clients, key) = (&network.config().clients, self.key.public());
        let is_needed = clients.tls || signs && clients.signed;
        let is_listed = network.lists_client(&key) || !signs && self.is_admin(network);
        if is_needed && !is_listed { Err(Error::UnknownClient(key)) } else { Ok(()) }
    }

    pub(crate) fn is_admin(&self, network: &Network) -> bool {
        network.party_of_admin(&self.key.public()).is_some()
    }
}

pub(crate) fn load<T, E: Display>(
    path: &Path,
    remedy: &str,
    parse: impl Fn(&[u8]) -> Result<T, E>,
) -> Result<T, Error> {
    let failed = |problem| Error::File { path: path.to_owned(), problem };
    let bytes = std::fs::read(path).map_err(|error| failed(format!("{error}; {remedy}")))?;
    parse(&bytes).map_err(|error| failed(error.to_string()))
}
