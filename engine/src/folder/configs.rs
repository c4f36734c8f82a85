//! What a party's folder keeps of config changes: the steps, and the keys that they bring in.
//!
//! `network.toml` stays the genesis. Each later config is one file in `configs/`, which lies outside
//! the data folder so that neither pruning nor a lost disk takes it. A node's next key waits beside
//! its present one as `keys/<role>.<anything>.key`, until a config lists it.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arma_wire::{ConfigStep, Network, NodeId, Role, SecretKey, Signer};

use super::durable::{create_durably, sync_parent};
use super::{FolderError, PartyFolder, key_path, read_file};

const CONFIGS_DIR: &str = "configs";

/// Verifies the steps in `dir`, from the genesis up to the first that is absent.
pub(super) fn follow_stored(dir: &Path, genesis: Network) -> Result<Arc<Network>, FolderError> {
    let mut network = Arc::new(genesis);
    loop {
        let number = network.config_number().next();
        let path = dir.join(CONFIGS_DIR).join(ConfigStep::file_name(number));
        if !path.try_exists().map_err(FolderError::cannot("read", &path))? {
            return Ok(network);
        }
        let wrong = |cause: &dyn std::fmt::Display| {
            let remedy = "copy this file from another party of this network";
            FolderError::new(&path, format!("{cause}; {remedy}"))
        };
        let step = ConfigStep::from_file(&read_file(&path)?).map_err(|cause| wrong(&cause))?;
        if step.number() != number {
            return Err(wrong(&format_args!("this is the step to config {}", step.number())));
        }
        network = network.follow([&step]).map_err(|cause| wrong(&cause))?;
    }
}

/// Makes all of the network's steps durable in the folder `dir`. Several processes may do so at once.
pub fn store_configs(dir: &Path, network: &Network) -> Result<(), FolderError> {
    let dir = dir.join(CONFIGS_DIR);
    let store = || {
        for step in network.steps_after(Default::default()) {
            let path = dir.join(ConfigStep::file_name(step.number()));
            if !path.try_exists()? {
                create_durably(&dir)?;
                let draft = dir.join(format!(".draft-{:016x}", rand::random::<u64>()));
                let mut file = File::create(&draft)?;
                file.write_all(&step.to_file())?;
                file.sync_all()?;
                fs::rename(&draft, &path)?;
            }
        }
        // Whoever else put a file or the folder there may not have synced its name yet.
        network.step().map_or(Ok(()), |_| File::open(&dir)?.sync_all().and(sync_parent(&dir)))
    };
    store().map_err(|cause| {
        let remedy = "a node needs its party's folder to be writable, to keep a new config";
        FolderError::new(&dir, format!("cannot write in it: {cause}; {remedy}"))
    })
}

impl PartyFolder {
    /// Loads the key that `network`, whose steps are stored, gives `role`. If that was staged, it
    /// takes the place of the retired one.
    pub(crate) fn take_up_key(
        &self,
        network: &Arc<Network>,
        role: Role,
    ) -> Result<Signer, FolderError> {
        let (signer, path) = (self.signer_in(network, role)?, key_path(&self.dir, role));
        if let Some(staged) = self.staged_key(network, role)
            && let Err(cause) = fs::rename(&staged, &path).and_then(|()| sync_parent(&path))
        {
            tracing::warn!("cannot move {staged:?} over the retired key {path:?}: {cause}");
        }
        Ok(signer)
    }

    /// The file beside the role's own that holds the key which `network` gives it, if there is one.
    pub(super) fn staged_key(&self, network: &Network, role: Role) -> Option<PathBuf> {
        let wanted = network.endpoint(NodeId { party: self.party(), role })?.key;
        let (own, prefix) = (key_path(&self.dir, role), format!("{}.", role.file_name()));
        let is_staged = |path: &PathBuf| {
            let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
            let key = || SecretKey::from_file(&read_file(path).ok()?).ok();
            *path != own
                && name.starts_with(&prefix)
                && name.ends_with(".key")
                && key().is_some_and(|key| key.public() == wanted)
        };
        fs::read_dir(own.parent()?).ok()?.flatten().map(|entry| entry.path()).find(is_staged)
    }
}

pub(super) fn unlisted_key(path: &Path, network: &Network, role: Role) -> FolderError {
    let message = format!(
        "config {} gives {role} another key; put that one beside this file, as {}.next.key, or run \
         {role} on the host that has it. If this host was replaced, retire its folder",
        network.config_number(),
        role.file_name()
    );
    FolderError::new(path, message)
}
