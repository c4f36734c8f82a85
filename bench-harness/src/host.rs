//! The machine that a figure was measured on.

use std::fmt;
use std::path::Path;

use arma_tuning::{is_tmpfs, nearest_existing};
use serde::Serialize;

use crate::usage;

#[derive(Clone, Debug, Serialize)]
pub struct Host {
    pub(crate) cpus: usize,
    pub(crate) cpu_model: Option<String>,
    pub(crate) memory_gib: Option<f64>,
    pub(crate) kernel: Option<String>,
    pub(crate) data_dir: Option<String>,
    /// The data was in memory, where a sync costs nothing.
    pub(crate) tmpfs: bool,
}

impl Host {
    pub(crate) fn with_data_in(data_dir: Option<&Path>) -> Self {
        // The folder may be yet to be made.
        let existing = data_dir.and_then(|dir| nearest_existing(dir).ok());
        Self {
            cpus: usage::cpus(),
            cpu_model: usage::cpu_model(),
            memory_gib: usage::memory_bytes().map(|bytes| bytes as f64 / f64::from(1 << 30)),
            kernel: usage::kernel(),
            data_dir: data_dir.map(|path| path.to_string_lossy().into_owned()),
            tmpfs: existing.is_some_and(|dir| is_tmpfs(&dir)),
        }
    }

    /// What makes any figure from here misleading.
    pub(crate) fn caveats(&self) -> Vec<String> {
        let tmpfs = "The data was on tmpfs, where a sync costs nothing. Pass --dir with a folder \
                     on a disk.";
        let debug = "This is a debug build. A release build is much faster.";
        let caveats = [self.tmpfs.then_some(tmpfs), cfg!(debug_assertions).then_some(debug)];
        caveats.into_iter().flatten().map(str::to_owned).collect()
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.cpus, if self.cpus == 1 { "CPU" } else { "CPUs" })?;
        self.cpu_model.iter().try_for_each(|model| write!(f, " of {model}"))?;
        self.data_dir.iter().try_for_each(|dir| write!(f, ", data in {dir}"))
    }
}
