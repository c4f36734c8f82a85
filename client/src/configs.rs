//! The newest config that a client has verified, which all its connections share.
//!
//! Each step is also kept in the client's folder, as `configs/NNNNNN.step`, so that the next run
//! finds the network after the genesis parties have left. That is a cache: steps are verified when
//! they are read, and a client whose folder is read-only learns them again from the parties.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use arma_wire::{ChainError, ConfigStep, Network};

use crate::waiting::lock;

#[derive(Debug)]
pub(crate) struct Configs {
    newest: Mutex<Arc<Network>>,
    dir: Option<PathBuf>,
}

impl Configs {
    #[cfg(feature = "internals")]
    pub(crate) fn in_memory(network: Arc<Network>) -> Self {
        Self { newest: network.into(), dir: None }
    }

    /// Takes the folder's steps up to the first that is absent or false.
    pub(crate) fn in_folder(folder: &Path, genesis: Network) -> Self {
        let dir = std::path::absolute(folder).unwrap_or_else(|_| folder.into()).join("configs");
        let next = |network: &Arc<Network>| {
            let number = network.config_number().next();
            let file = fs::read(dir.join(ConfigStep::file_name(number))).ok()?;
            let step = ConfigStep::from_file(&file).ok().filter(|step| step.number() == number)?;
            network.follow([&step]).ok()
        };
        let mut newest = Arc::new(genesis);
        while let Some(later) = next(&newest) {
            newest = later;
        }
        Self { newest: newest.into(), dir: Some(dir) }
    }

    pub(crate) fn newest(&self) -> Arc<Network> {
        lock(&self.newest).clone()
    }

    pub(crate) fn learn(&self, steps: &[ConfigStep]) -> Result<Arc<Network>, ChainError> {
        let mut newest = lock(&self.newest);
        let known = newest.config_number();
        *newest = newest.follow(steps)?;
        if let Some(dir) = &self.dir {
            let _ = newest.steps_after(known).into_iter().try_for_each(|step| keep(dir, step));
        }
        Ok(newest.clone())
    }
}

/// Other processes may share the folder, so a file appears whole.
fn keep(dir: &Path, step: &ConfigStep) -> std::io::Result<()> {
    fs::create_dir_all(dir)?;
    let draft = dir.join(format!(".draft-{:016x}", rand::random::<u64>()));
    fs::write(&draft, step.to_file())
        .and_then(|()| fs::rename(&draft, dir.join(ConfigStep::file_name(step.number()))))
        .inspect_err(|_| drop(fs::remove_file(&draft)))
}
