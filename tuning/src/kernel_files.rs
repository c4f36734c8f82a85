//! The small text files of sysfs and procfs, any of which a container may hide.

use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::{CpuList, TopologyError};

/// The entries of `parent` that are named `prefix` and a number, in no order.
pub(crate) fn numbered(parent: &Path, prefix: &str) -> impl Iterator<Item = (usize, PathBuf)> {
    fs::read_dir(parent).into_iter().flatten().flatten().filter_map(move |entry| {
        let number = entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok()?;
        Some((number, entry.path()))
    })
}

pub(crate) fn read_list(path: &Path) -> Result<Option<CpuList>, TopologyError> {
    // A kernel that never allocated a mask prints it as "(null)".
    let text = read_text(path)?.filter(|text| !text.is_empty() && text != "(null)");
    text.map(|text| text.parse().map_err(|error| unreadable(path, &error))).transpose()
}

pub(crate) fn read_text(path: &Path) -> Result<Option<String>, TopologyError> {
    use io::ErrorKind::{NotFound, PermissionDenied};
    match fs::read_to_string(path) {
        Ok(text) => Ok(Some(text.trim().to_owned())),
        Err(error) if matches!(error.kind(), NotFound | PermissionDenied) => Ok(None),
        Err(error) => Err(unreadable(path, &error)),
    }
}

/// For a file that only gives a hint, so that no fault in it matters.
pub(crate) fn hint<T: std::str::FromStr>(path: &Path) -> Option<T> {
    read_text(path).ok()??.parse().ok()
}

fn unreadable(path: &Path, cause: &dyn std::error::Error) -> TopologyError {
    TopologyError::Sysfs { path: path.to_owned(), cause: cause.to_string() }
}
