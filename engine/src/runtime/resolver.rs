//! Looks host names up on threads of their own, since a look-up may block for seconds.

use crate::runtime::reactor::sleep;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::{IpAddr, ToSocketAddrs as _};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// How long an answer serves all of a core's links to that host.
const FRESH: Duration = Duration::from_secs(1);
const CHECK_INTERVAL: Duration = Duration::from_millis(5);

type Addresses = Result<Vec<IpAddr>, String>;
type Lookup = Arc<OnceLock<(Instant, Addresses)>>;

#[derive(Default)]
pub(super) struct Resolver {
    /// At most one for each host of the network.
    lookups: RefCell<BTreeMap<String, Lookup>>,
}

impl Resolver {
    pub(super) async fn resolve(&self, host: &str) -> Addresses {
        if let Ok(ip) = host.parse() {
            return Ok(vec![ip]);
        }
        let lookup = self.lookup_of(host)?;
        loop {
            match lookup.get() {
                Some((_, addresses)) => return addresses.clone(),
                None => sleep(CHECK_INTERVAL).await,
            }
        }
    }

    fn lookup_of(&self, host: &str) -> Result<Lookup, String> {
        let mut lookups = self.lookups.borrow_mut();
        let is_fresh = |lookup: &&Lookup| lookup.get().is_none_or(|(at, _)| at.elapsed() < FRESH);
        if let Some(lookup) = lookups.get(host).filter(is_fresh) {
            return Ok(lookup.clone());
        }
        let lookup = Lookup::default();
        let (name, answer) = (host.to_owned(), lookup.clone());
        let look_up = move || {
            let found = (name.as_str(), 0).to_socket_addrs().map_err(|error| error.to_string());
            let addresses = found.map(|found| found.map(|address| address.ip()).collect());
            answer.get_or_init(|| (Instant::now(), addresses));
        };
        let thread = std::thread::Builder::new().name("arma-resolver".to_owned());
        thread.spawn(look_up).map_err(|error| format!("cannot look {host} up: {error}"))?;
        lookups.insert(host.to_owned(), lookup.clone());
        Ok(lookup)
    }
}
