//! Why a run could not be made or finished. A failed audit is not an error, but a report.

use std::fmt::Display;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The plan asks for what cannot be.
    #[error("{0}")]
    Plan(String),
    /// A process of the cluster failed, or this host cannot hold the cluster.
    #[error("{0}")]
    Cluster(String),
    #[error(transparent)]
    Client(#[from] arma_client::Error),
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// For `map_err`. `doing` goes on from "cannot".
    pub(crate) fn cannot<E: Display>(doing: impl Display) -> impl FnOnce(E) -> Self {
        move |cause| Self::Cluster(format!("cannot {doing}: {cause}"))
    }
}

/// Passes another thread's panic on to this one.
pub(crate) fn resume<T>(joined: std::thread::Result<T>) -> T {
    joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
