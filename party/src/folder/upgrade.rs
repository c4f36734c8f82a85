//! The operator's word that a network from release 0.1.0 may use what that release cannot follow.
//!
//! The consenter looks for the file while it runs. It matters only until the first block with a time.

use super::durable::replace_file;
use super::{FolderError, PartyFolder};

const UPGRADED_FILE: &str = "upgraded.toml";
const TEXT: &str =
    "# Written by `arma upgrade`: blocks get a time, and sessions are on.\nversion = 1\n";

impl PartyFolder {
    pub fn is_upgraded(&self) -> bool {
        self.dir.join(UPGRADED_FILE).exists()
    }

    pub fn upgrade(&self) -> Result<(), FolderError> {
        let path = self.dir.join(UPGRADED_FILE);
        replace_file(&path, TEXT.as_bytes()).map_err(FolderError::cannot("write", &path))
    }
}
