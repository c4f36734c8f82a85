//! What a party's folder keeps of config changes: the steps.
//!
//! `network.toml` stays the genesis. Each later config is one file in `configs/`, which lies outside
//! the data folder so that neither pruning nor a lost disk takes it.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use arma_wire::{ConfigStep, Network};

use super::FolderError;
use super::durable::{create_durably, sync_parent};
use super::reading::read_file;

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
