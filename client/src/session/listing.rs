//! Asks the parties which sessions a key has.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::{Duration, Instant};

use arma_wire::message::{AskSessions, Sessions};
use arma_wire::{Mark, PartyId, SessionId, SessionName, ShardId};

use super::Flows;
use crate::poller::Poller;
use crate::status::nth_highest;
use crate::{Client, Error, SubmitOptions};

const TICK: Duration = Duration::from_millis(10);
const ASK_GAP: Duration = Duration::from_secs(1);

/// `None` says that the network is not upgraded.
type Lists = BTreeMap<(ShardId, PartyId), Option<Vec<(SessionName, Mark)>>>;

/// One of a key's open sessions.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionInfo {
    /// As it was opened.
    pub name: String,
    /// The shard that orders it.
    pub shard: u16,
    /// A number up to which it is ordered. It may lag a moment; opening gives the exact one.
    pub last: u64,
}

impl Client {
    /// This key's open sessions, by name. It fences nobody, and blocks for at most `timeout`.
    pub fn list_sessions(&self, timeout: Duration) -> Result<Vec<SessionInfo>, Error> {
        let mut poller = Poller::new()?;
        let (_, mut driver) = Flows::new(self, SubmitOptions::default(), poller.links(self, 0, 0))?;
        let session = SessionId::new(&self.key().public(), SessionName::default());
        let mut lists: Lists = BTreeMap::new();
        let (began, mut ask_at) = (Instant::now(), Instant::now());
        loop {
            let (now, network) = (Instant::now(), self.newest());
            driver.receive(now, Waker::noop())?;
            for (party, word) in driver.take_words() {
                match word {
                    Sessions::All(shard, list) if shard.0 < network.config().shards => {
                        drop(lists.insert((shard, party), Some(list)))
                    }
                    Sessions::NotYet(_) => drop(lists.insert((ShardId(0), party), None)),
                    _ => {}
                }
            }
            lists.retain(|(_, party), _| network.is_voter(*party));
            if lists.values().filter(|list| list.is_none()).count() >= network.one_correct() {
                return Err(Error::NotUpgraded);
            }
            let heard = |shard| lists.keys().filter(|(of, _)| *of == shard).count();
            let lacking = Vec::from_iter(
                network.shards().filter(|it| heard(*it) < network.size() - network.faults()),
            );
            if lacking.is_empty() {
                return Ok(agreed(lists, network.one_correct()));
            }
            for shard in if now >= ask_at { lacking } else { Vec::new() } {
                if driver.ask(AskSessions { shard, session }, began, timeout, now)? {
                    ask_at = now + ASK_GAP;
                }
            }
            let sleep = driver.send(now)?.min(TICK);
            poller.wait_for(&mut driver.links, sleep)?;
        }
    }
}

/// Those that `witnesses` parties list.
fn agreed(lists: Lists, witnesses: usize) -> Vec<SessionInfo> {
    let mut lasts: BTreeMap<(SessionName, ShardId), BTreeMap<PartyId, u64>> = BTreeMap::new();
    for ((shard, party), list) in lists {
        for (name, mark) in list.into_iter().flatten() {
            lasts.entry((name, shard)).or_default().insert(party, mark.last);
        }
    }
    let shown = lasts.into_iter().filter(|(_, lasts)| lasts.len() >= witnesses);
    let info = |((name, shard), lasts): ((SessionName, ShardId), BTreeMap<_, _>)| SessionInfo {
        name: name.as_str().to_owned(),
        shard: shard.0,
        last: nth_highest(lasts.into_values(), witnesses).unwrap_or(0),
    };
    shown.map(info).collect()
}
