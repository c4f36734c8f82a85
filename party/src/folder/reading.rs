//! Reads the small files of a folder, with errors that name them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use arma_wire::{Network, text};
use serde::Deserialize;

use super::{FolderError, NETWORK_FILE};

/// Far above the largest network's config.
const MAX_FILE_BYTES: u64 = 16 << 20;

pub(super) fn read_file(path: &Path) -> Result<Vec<u8>, FolderError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(FolderError::cannot("read", path))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(FolderError::new(path, "this is over 16MiB, so it is not a config or a key"));
    }
    Ok(bytes)
}

/// The `network.toml` in `dir`. `remedy` is for a folder that has none.
pub(super) fn read_genesis(dir: &Path, remedy: &str) -> Result<Network, FolderError> {
    let path = dir.join(NETWORK_FILE);
    if matches!(path.try_exists(), Ok(false)) {
        return Err(FolderError::new(&path, format!("there is no such file; {remedy}")));
    }
    Network::from_toml(&read_file(&path)?).map_err(|error| FolderError::new(&path, error))
}

/// Ask before parsing a file that the user named, as a parser's complaint would quote the secret.
pub(super) fn holds_secret_key(bytes: &[u8]) -> bool {
    String::from_utf8_lossy(bytes).contains("arma-secret-key")
}

/// Looks at the version first, since a later format's keys would be reported as mistyped.
pub(super) fn parse_versioned<T: serde::de::DeserializeOwned>(
    path: &Path,
    bytes: &[u8],
    known: u32,
) -> Result<T, FolderError> {
    #[derive(Deserialize)]
    struct Versioned {
        version: Option<u32>,
    }
    let malformed = |error| FolderError::new(path, error);
    let message = match text::from_toml::<Versioned>(bytes).map_err(malformed)?.version {
        Some(found) if found == known => return text::from_toml(bytes).map_err(malformed),
        Some(found) => format!("the file has version {found}, and this arma reads version {known}"),
        None => format!("the file has no version; start it with the line `version = {known}`"),
    };
    Err(FolderError::new(path, message))
}
