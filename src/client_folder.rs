//! The arguments by which the client commands find their network and key.

use std::path::PathBuf;

use arma_client::{Client, Error};

#[derive(clap::Args)]
pub(crate) struct ClientFolder {
    /// The client's folder
    #[arg(value_name = "DIR/client")]
    pub(crate) dir: PathBuf,
    /// The client's key [default: client.key in the folder]
    #[arg(long, value_name = "FILE")]
    pub(crate) key: Option<PathBuf>,
}

impl ClientFolder {
    pub(crate) fn open(&self) -> Result<Client, Error> {
        match &self.key {
            Some(key) => Client::open_with_key(&self.dir, key),
            None => Client::open(&self.dir),
        }
    }
}

/// Makes a flag that names no party count as wrong usage.
pub(crate) fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::NoSuchParty(_) => crate::exit::wrong_usage(error),
        other => other.into(),
    }
}
