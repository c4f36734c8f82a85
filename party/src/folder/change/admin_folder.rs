//! The folder that an admin works from: a party's, a client's, or one that holds a whole network.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arma_wire::{Network, SecretKey};

use crate::folder::configs::{follow_stored, store_configs};
use crate::folder::keys::{key_paths_of, peek_at_key, read_key};
use crate::folder::reading::read_genesis;
use crate::folder::templates::network_file;
use crate::folder::{ADMIN_KEY, FolderError, NETWORK_FILE, party_dirs};

pub struct AdminFolder {
    pub(super) dir: PathBuf,
    pub(super) network: Arc<Network>,
    /// Present, retired and staged ones alike.
    admin_keys: Vec<(PathBuf, SecretKey)>,
    client_key: Option<SecretKey>,
}

impl AdminFolder {
    /// Finds the newest config and the admin keys in `dir` and in its `party-N` folders.
    /// `more_keys` are admin keys that are kept elsewhere.
    pub fn open(dir: &Path, more_keys: &[PathBuf]) -> Result<Self, FolderError> {
        let remedy =
            "name a folder of this network, or copy here the one that the network started with";
        let genesis = read_genesis(dir, remedy)?;
        let parties = party_dirs(dir).map_err(FolderError::cannot("read", dir))?;
        let own = follow_stored(dir, genesis.clone())?;
        // A party with a damaged step says so itself, and the others have the same steps.
        let others = parties.iter().filter_map(|party| follow_stored(party, genesis.clone()).ok());
        let network = others.fold(own, |a, b| std::cmp::max_by_key(a, b, |it| it.config_number()));

        let folders = parties.iter().map(PathBuf::as_path).chain([dir]);
        let paths = folders.flat_map(|it| key_paths_of(it, "admin"));
        let paths = paths.chain(more_keys.iter().cloned());
        let admin_keys = paths.map(|path| Ok((path.clone(), read_key(&path)?)));
        let client_paths = ["client.key", "client/client.key"].map(|name| dir.join(name));
        Ok(Self {
            dir: dir.to_owned(),
            network,
            admin_keys: admin_keys.collect::<Result<_, FolderError>>()?,
            client_key: client_paths.iter().find_map(|path| peek_at_key(path)),
        })
    }

    pub fn network(&self) -> &Arc<Network> {
        &self.network
    }

    /// The newest config, in the format of `network.toml`.
    pub fn config_text(&self) -> String {
        let text = network_file(self.network.config());
        // The remark at the top is about the genesis config.
        let settings = text.find("\nversion").map_or(&*text, |at| &text[at..]);
        format!(
            "# Config {} of network {}.{settings}",
            self.network.config_number(),
            self.network.id()
        )
    }

    /// One key for each voting party that this folder can sign for.
    pub fn signers(&self) -> Vec<&SecretKey> {
        let key_of = |party| {
            let signs =
                |key: &&SecretKey| self.network.party_of_admin(&key.public()) == Some(party);
            self.admin_keys.iter().map(|(_, key)| key).find(signs)
        };
        self.network.parties().filter_map(key_of).collect()
    }

    /// The key to dial with: a listed one if there is any, or else one that a later config may list.
    pub fn caller(&self) -> Result<&SecretKey, FolderError> {
        let keys = || self.admin_keys.iter().map(|(_, key)| key).chain(&self.client_key);
        let is_listed = |key: &&SecretKey| {
            self.network.party_of_admin(&key.public()).is_some()
                || self.network.lists_client(&key.public())
        };
        keys().find(is_listed).or_else(|| keys().next()).ok_or_else(|| {
            let message = format!("it has no {ADMIN_KEY} and no client.key; name a key with --key");
            FolderError::new(&self.dir, message)
        })
    }

    /// Takes a later config. [`Self::store`] makes it last.
    pub fn adopt(&mut self, network: Arc<Network>) {
        self.network = network;
    }

    /// Keeps the steps here and in `client/`, and moves each staged admin key that has come into
    /// force over the retired one. Running parties keep their own steps.
    pub fn store(&self) -> Result<(), FolderError> {
        store_configs(&self.dir, &self.network)?;
        let client = self.dir.join("client");
        if client.join(NETWORK_FILE).exists() {
            store_configs(&client, &self.network)?;
        }
        let is_listed = |key: &SecretKey| self.network.party_of_admin(&key.public()).is_some();
        let is_retired =
            |key: &SecretKey| !is_listed(key) && self.network.has_listed(&key.public());
        for (retired, _) in self.admin_keys.iter().filter(|(_, key)| is_retired(key)) {
            let succeeds = |(path, key): &&(PathBuf, SecretKey)| {
                is_listed(key) && path.parent() == retired.parent() && path.exists()
            };
            if let Some((staged, _)) = self.admin_keys.iter().find(succeeds)
                && retired.ends_with(ADMIN_KEY)
            {
                fs::rename(staged, retired).map_err(FolderError::cannot("move", staged))?;
            }
        }
        Ok(())
    }
}
