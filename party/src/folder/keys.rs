//! The secret keys in a folder, and how a node moves on to a new one.
//!
//! A node's next key waits beside its present one as `keys/<role>.<anything>.key`, until a config
//! lists it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arma_wire::{Network, NodeId, Role, SecretKey, Signer};

use super::durable::sync_parent;
use super::reading::read_file;
use super::{FolderError, NETWORK_FILE, PartyFolder};

impl PartyFolder {
    /// Loads one role's key.
    pub fn signer(&self, role: Role) -> Result<Signer, FolderError> {
        self.signer_in(&self.network, role)
    }

    fn signer_in(&self, network: &Arc<Network>, role: Role) -> Result<Signer, FolderError> {
        let path = self.staged_key(network, role).unwrap_or_else(|| key_path(&self.dir, role));
        if matches!(path.try_exists(), Ok(false)) {
            let message = format!(
                "there is no such file, and {role} cannot run without its key; copy it here, or \
                 leave the role out with --only"
            );
            return Err(FolderError::new(&path, message));
        }
        let key = read_key(&path)?;
        let party = self.party();
        let whose = match Signer::new(network.clone(), key) {
            Some(signer) if signer.party() == party && signer.node().role == role => {
                return Ok(signer);
            }
            Some(signer) => format!("it as the key of {}", signer.node()),
            None => "no such key".to_owned(),
        };
        if network.step().is_some() {
            return Err(unlisted_key(&path, network, role));
        }
        let message = format!(
            "this is not the key of party {party} {role}: {NETWORK_FILE} lists {whose}; restore \
             the key that was made for this node, or the {NETWORK_FILE} that was made from it"
        );
        Err(FolderError::new(&path, message))
    }

    /// Loads the key that `network`, whose steps are stored, gives `role`. If that was staged, it
    /// takes the place of the retired one.
    pub fn take_up_key(&self, network: &Arc<Network>, role: Role) -> Result<Signer, FolderError> {
        let (signer, path) = (self.signer_in(network, role)?, key_path(&self.dir, role));
        if let Some(staged) = self.staged_key(network, role)
            && let Err(cause) = fs::rename(&staged, &path).and_then(|()| sync_parent(&path))
        {
            tracing::warn!("cannot move {staged:?} over the retired key {path:?}: {cause}");
        }
        Ok(signer)
    }

    /// The file beside the role's own that holds the key which `network` gives it, if there is one.
    fn staged_key(&self, network: &Network, role: Role) -> Option<PathBuf> {
        let wanted = network.endpoint(NodeId { party: self.party(), role })?.key;
        let own = key_path(&self.dir, role);
        let is_staged = |path: &PathBuf| {
            *path != own && peek_at_key(path).is_some_and(|key| key.public() == wanted)
        };
        key_paths_of(&self.dir, &role.file_name()).into_iter().find(is_staged)
    }
}

pub(super) fn key_path(dir: &Path, role: Role) -> PathBuf {
    dir.join("keys").join(format!("{}.key", role.file_name()))
}

/// `keys/<owner>.key` in `dir`, and any `keys/<owner>.<anything>.key`.
pub(super) fn key_paths_of(dir: &Path, owner: &str) -> Vec<PathBuf> {
    let prefix = format!("{owner}.");
    let is_owners = |path: &PathBuf| {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        name.starts_with(&prefix) && name.ends_with(".key")
    };
    let entries = fs::read_dir(dir.join("keys")).into_iter().flatten().flatten();
    entries.map(|entry| entry.path()).filter(is_owners).collect()
}

/// Refuses a key that is open to every user.
pub(super) fn read_key(path: &Path) -> Result<SecretKey, FolderError> {
    let key = SecretKey::from_file(&read_file(path)?).map_err(|it| FolderError::new(path, it))?;
    check_secret_mode(path).map(|()| key)
}

/// The key at `path` if there is one, whatever the file's mode.
pub(super) fn peek_at_key(path: &Path) -> Option<SecretKey> {
    SecretKey::from_file(&read_file(path).ok()?).ok()
}

/// A group may be the way that an orchestrator hands a key to its service, so that only warns.
fn check_secret_mode(path: &Path) -> Result<(), FolderError> {
    let metadata = fs::metadata(path).map_err(FolderError::cannot("read", path))?;
    let mode = metadata.permissions().mode() & 0o777;
    let complaint = |who| {
        let remedy = format!("run `chmod 600 {}`", path.display());
        FolderError::new(path, format!("mode {mode:04o} opens this secret key to {who}; {remedy}"))
    };
    if mode & 0o007 != 0 {
        return Err(complaint("every user"));
    }
    if mode & 0o070 != 0 {
        tracing::warn!("{}", complaint("its group"));
    }
    Ok(())
}

fn unlisted_key(path: &Path, network: &Network, role: Role) -> FolderError {
    let message = format!(
        "config {} gives {role} another key; put that one beside this file, as {}.next.key, or run \
         {role} on the host that has it. If this host was replaced, retire its folder",
        network.config_number(),
        role.file_name()
    );
    FolderError::new(path, message)
}
