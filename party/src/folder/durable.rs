//! Changes to files and folders that survive a power cut.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

/// After a crash the file is whole, old or new. It keeps its mode, and a link to it stays one.
pub(super) fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let draft = path.with_added_extension("arma-draft");
    let mut file = File::create(&draft)?;
    if let Ok(old) = path.metadata() {
        file.set_permissions(old.permissions())?;
    }
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(draft, &path)?;
    sync_parent(&path)
}

/// Like `create_dir_all`, but what it makes survives a power cut.
pub(super) fn create_durably(dir: &Path) -> io::Result<()> {
    let missing = missing_folders(dir);
    fs::create_dir_all(dir)?;
    missing.into_iter().try_for_each(sync_parent)
}

/// Makes the creation or renaming of `path` durable.
pub(super) fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

/// Those that creating `dir` would make, innermost first.
pub(super) fn missing_folders(dir: &Path) -> Vec<&Path> {
    dir.ancestors().take_while(|dir| !dir.as_os_str().is_empty() && !dir.exists()).collect()
}

/// The folder that holds `path`, which for a bare name is the current one.
pub(super) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
