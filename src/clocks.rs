//! Which clocks are off, for `arma status` and `arma check`.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use arma_client::{Client, PartyHealth, PartyId};
use arma_party::folder::change::AdminFolder;
use arma_tuning::check::{Finding, Level};

/// A reading is late by the network's delay, so less than this says nothing.
pub(crate) const OFF_MS: u64 = 500;
const TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Clocks {
    /// How far each party's clock is ahead of the median of all.
    pub(crate) offsets_ms: BTreeMap<PartyId, i64>,
    /// And this host's.
    own_ms: Option<i64>,
}

impl Clocks {
    pub(crate) fn of(answers: &BTreeMap<PartyId, PartyHealth>) -> Self {
        let ahead = answers.iter().filter_map(|(party, answer)| match answer {
            PartyHealth::Told(health, at) => {
                Some((*party, health.consenter.as_ref()?.time.ns_after(*at) / 1_000_000))
            }
            PartyHealth::Old => None,
        });
        let mut offsets_ms = BTreeMap::from_iter(ahead);
        let mut sorted = Vec::from_iter(offsets_ms.values().copied());
        sorted.sort_unstable();
        let Some(median) = sorted.get(sorted.len() / 2) else { return Self::default() };
        offsets_ms.values_mut().for_each(|ms| *ms -= median);
        Self { offsets_ms, own_ms: Some(-median) }
    }
}

pub(crate) fn describe(offset_ms: i64) -> String {
    let way = if offset_ms < 0 { "behind" } else { "ahead of" };
    format!("{:.1} s {way} the parties' median", offset_ms.unsigned_abs() as f64 / 1e3)
}

/// Compares this host's clock with those of the running parties. `None` if none answers.
pub(crate) fn finding(party_dir: &Path) -> Option<Finding> {
    let admin = AdminFolder::open(party_dir, &[]).ok()?;
    let client = Client::new(admin.network().clone(), admin.caller().ok()?.clone());
    let parties = Vec::from_iter(admin.network().parties());
    let own_ms = Clocks::of(&client.health(&parties, TIMEOUT).ok()?).own_ms?;
    let found = format!("this host's clock is {}", describe(own_ms));
    Some(match own_ms.unsigned_abs() < OFF_MS {
        true => Finding::ok("clock", found),
        false => Finding::from_message(
            "clock",
            Level::Warn,
            format!("{found}; keep it set with NTP or PTP"),
        ),
    })
}
