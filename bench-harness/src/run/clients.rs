//! The keys that sign a run's transactions, and the clients of a crowd.

use std::fs;
use std::path::Path;

use arma_client::Client;
use arma_wire::SecretKey;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{Crowd, Error};

/// For the reader, the audit, and the pipes of the parties' processes.
const SPARE_FILES: u64 = 256;

/// The client's own key, and those that `arma init --clients` wrote beside it, `most` in all.
pub(super) fn keys_in(
    folder: &Path,
    client: &Client,
    most: usize,
) -> Result<Vec<SecretKey>, Error> {
    let paths = (2..=most).map(|number| folder.join(format!("client-{number}.key")));
    let others = paths.take_while(|path| path.exists()).map(|path| {
        let bytes = fs::read(&path).map_err(Error::cannot(format!("read {path:?}")))?;
        SecretKey::from_file(&bytes).map_err(Error::cannot(format!("read {path:?}")))
    });
    [Ok(client.key().clone())].into_iter().chain(others).collect()
}

/// Gives each client one of `keys`, in turn.
pub(super) fn gather(
    crowd: Crowd,
    client: &Client,
    keys: &[SecretKey],
) -> Result<Vec<Client>, Error> {
    let (count, network) = (crowd.clients.get(), client.network());
    let wanted = u64::from(count) * network.size() as u64 + SPARE_FILES;
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    if let Some(limit) = maximum.filter(|limit| *limit < wanted) {
        return Err(Error::Plan(format!(
            "{count} clients of {} parties need {wanted} open files, and the limit is {limit}; \
             raise it with `ulimit -n`",
            network.size()
        )));
    }
    let raised = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    raised.map_err(Error::cannot("raise the limit on open files"))?;
    let with = |key: &SecretKey| Client::new(network.clone(), key.clone());
    Ok(keys.iter().cycle().take(count.into()).map(with).collect())
}
