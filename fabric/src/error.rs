//! Why a gateway cannot be set up, or cannot go on.

use std::fmt::Display;
use std::io;
use std::path::Path;

/// Names the cause and the remedy, and the file if there is one.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn new(message: impl Display) -> Self {
        Self(message.to_string())
    }

    pub(crate) fn in_file(path: &Path, message: impl Display) -> Self {
        Self(format!("{}: {message}", path.display()))
    }

    /// For `map_err`.
    pub(crate) fn cannot(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::in_file(path, format_args!("cannot {verb} it: {cause}"))
    }
}
