//! The arguments by which the client commands find their network and key.

use std::path::PathBuf;

use anyhow::bail;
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
    pub(crate) fn open(&self) -> anyhow::Result<Client> {
        let (dir, inner) = (&self.dir, self.dir.join("client"));
        Ok(match &self.key {
            Some(key) => Client::open_with_key(dir, key)?,
            None if !dir.join("client.key").exists() && inner.join("client.key").exists() => {
                bail!("{dir:?} is a whole network; name its client's folder, {inner:?}")
            }
            None => Client::open(dir)?,
        })
    }

    pub(crate) fn open_with_archive(&self, url: Option<&str>) -> anyhow::Result<Client> {
        let Some(url) = url else { return self.open() };
        url.parse::<arma_archive::Location>().map_err(crate::exit::wrong_usage)?;
        Ok(self.open()?.with_archive(url)?)
    }
}

/// Makes a flag that names no party count as wrong usage.
pub(crate) fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::NoSuchParty(_) => crate::exit::wrong_usage(error),
        other => other.into(),
    }
}
