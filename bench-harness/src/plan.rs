//! What a run is to do.

use std::fmt;
use std::num::{NonZeroU16, NonZeroU64};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use arma_party::LinkLimits;
use arma_wire::PartyId;
use arma_wire::units::parse_duration;

use crate::cluster::disk;
use crate::{ScriptedFault, usage};

#[derive(Clone, Debug)]
pub struct Plan {
    pub target: Target,
    pub payloads: Payloads,
    pub rate: Rate,
    /// Unset, one client sends in bulk.
    pub crowd: Option<Crowd>,
    /// With [`Rate::Max`], the most transactions that are sent and not yet read. Unset, it
    /// follows the rate.
    pub in_flight: Option<NonZeroU64>,
    pub warmup: Duration,
    /// The measured interval, unless it lasts for a count of faults.
    pub duration: Duration,
    /// When the warm-up begins, by this host's clock. Unset, as soon as all is ready.
    pub start_at: Option<SystemTime>,
    /// Fixes the random faults.
    pub seed: u64,
}

#[derive(Clone, Debug)]
pub enum Target {
    Throwaway(Throwaway),
    /// The client folder of a running network.
    Running(PathBuf),
}

/// A cluster on this host that lasts for one run.
#[derive(Clone, Debug)]
pub struct Throwaway {
    /// The `arma` command.
    pub executable: PathBuf,
    pub parties: u8,
    /// Unset, what suits the host.
    pub shards: Option<u16>,
    pub routers: u16,
    pub assemblers: u16,
    pub window: u32,
    /// How many client keys sign. Unset, transactions are unsigned.
    pub keys: Option<u16>,
    pub client_tls: bool,
    /// A load that says nothing else sends through sessions. See [`Self::with_sessions`].
    pub sessions: bool,
    /// Every node in a process of its own.
    pub split: bool,
    pub settings: Vec<Setting>,
    /// Where the cluster's folder is made. Unset, a temporary folder on a disk.
    pub dir: Option<PathBuf>,
    pub keep: bool,
    /// Killed before the load starts.
    pub down: Vec<PartyId>,
    pub faults: Faults,
}

impl Throwaway {
    /// Sessions are signed, and their clients use TLS.
    #[must_use]
    pub fn with_sessions(self, sessions: bool) -> Self {
        let (keys, client_tls) = (self.keys.or(sessions.then_some(1)), self.client_tls || sessions);
        Self { keys, client_tls, sessions, ..self }
    }

    /// Of so many clients. With sessions and no count there are enough to load every shard.
    pub(crate) fn crowd(&self, clients: Option<NonZeroU16>) -> Option<Crowd> {
        let enough =
            NonZeroU16::new(self.shard_count().saturating_mul(8)).filter(|_| self.sessions);
        clients.or(enough).map(|clients| Crowd { clients, surge: None, sessions: self.sessions })
    }

    pub fn parent(&self) -> PathBuf {
        self.dir.clone().unwrap_or_else(disk::default_parent)
    }

    /// With room for a crowd's connections.
    pub(crate) fn fit_for(&self, crowd: Option<Crowd>) -> Self {
        let mut fitted = self.clone();
        let Some(clients) = crowd.map(|crowd| crowd.clients.get()) else { return fitted };

        if usize::from(clients) > LinkLimits::default().connections.get() / 2 {
            let room = format!("links.connections={}", 2 * u32::from(clients)).parse();
            fitted.settings.splice(..0, room);
        }
        fitted
    }

    /// By default half of a party's CPUs go to shards, and the rest to its other roles.
    pub(crate) fn shard_count(&self) -> u16 {
        self.shards.unwrap_or((usage::cpus() / usize::from(self.parties) / 2).clamp(1, 64) as u16)
    }
}

#[derive(Clone, Debug)]
pub enum Faults {
    Scripted(Vec<ScriptedFault>),
    /// Random ones: so many, or for as long as the run lasts.
    Chaos(Option<u32>),
}

#[derive(Clone, Debug)]
pub enum Payloads {
    /// Transactions of this many bytes, any signature included.
    Generated(usize),
    /// These, round and round, each after the bytes that make it distinct.
    Given(Vec<Vec<u8>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rate {
    /// A closed loop: a transaction is sent when another has been read.
    Max,
    /// An open loop: transactions are due on a fixed schedule.
    PerSecond(NonZeroU64),
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "max" {
            return Ok(Self::Max);
        }
        let count =
            text.replace(['_', ','], "").parse().ok().filter(|count| *count <= 1_000_000_000);
        (count.and_then(NonZeroU64::new).map(Self::PerSecond))
            .ok_or_else(|| "write max, or transactions a second such as 1000".to_owned())
    }
}

/// Independent clients, which share the rate evenly.
#[derive(Clone, Copy, Debug)]
pub struct Crowd {
    pub clients: NonZeroU16,
    pub surge: Option<Surge>,
    /// Each client sends through a session.
    pub sessions: bool,
}

/// A part of the measured interval in which an open loop has another rate. What the network has
/// not taken by its end is never sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Surge {
    pub(crate) rate: NonZeroU64,
    pub(crate) from: Duration,
    pub to: Duration,
}

impl FromStr for Surge {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (rate, span) = text.split_once('@')?;
            let (from, to) = span.split_once("..")?;
            let (from, to) = (parse_duration(from).ok()?, parse_duration(to).ok()?);
            let Rate::PerSecond(rate) = rate.parse().ok()? else { return None };
            (from < to).then_some(Self { rate, from, to })
        };
        parse()
            .ok_or_else(|| "write a rate, its start and its later end, like 50000@5s..35s".into())
    }
}

/// One line for every `party.toml`, written as `engine.batch_delay=5ms`.
#[derive(Clone, Debug, PartialEq)]
pub struct Setting {
    /// Set if it is for this party alone.
    pub(crate) party: Option<PartyId>,
    pub(crate) table: String,
    pub(crate) key: String,
    pub(crate) value: toml::Value,
}

impl FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (name, value) = text.split_once('=')?;
            let (table, key) = name.trim().split_once('.')?;
            let is_key = !key.is_empty()
                && key.chars().all(|c| c.is_ascii_alphanumeric() || "_.".contains(c));
            let value = value.trim().parse().unwrap_or_else(|_| value.trim().into());
            (is_key && ["engine", "links", "cores", "monitor"].contains(&table)).then(|| Self {
                party: None,
                table: table.into(),
                key: key.into(),
                value,
            })
        };
        parse().ok_or_else(|| {
            "write it like engine.batch_delay=5ms; the tables are engine, links, cores and monitor".into()
        })
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{} = {}", self.table, self.key, self.value)
    }
}

impl Plan {
    pub(crate) fn has_sessions(&self) -> bool {
        self.crowd.is_some_and(|crowd| crowd.sessions)
    }

    /// A closed loop. A new cluster spends about two seconds on touching its memory for the first
    /// time, and a shorter warm-up would count that against the settings that use more.
    pub(crate) fn saturating(cluster: Throwaway, tx_size: usize, duration: Duration) -> Self {
        Self {
            crowd: cluster.crowd(None),
            target: Target::Throwaway(cluster),
            payloads: Payloads::Generated(tx_size),
            rate: Rate::Max,
            in_flight: None,
            warmup: duration.min(Duration::from_secs(2)).max(duration / 4),
            duration,
            start_at: None,
            seed: 1,
        }
    }

    pub(crate) fn throwaway(&self) -> Option<&Throwaway> {
        match &self.target {
            Target::Throwaway(throwaway) => Some(throwaway),
            Target::Running(_) => None,
        }
    }

    /// About the longest that the load lasts.
    pub(crate) fn longest(&self) -> Duration {
        const PER_FAULT: Duration = Duration::from_secs(5);
        self.warmup.saturating_add(match self.throwaway().map(|throwaway| &throwaway.faults) {
            Some(Faults::Chaos(Some(count))) => PER_FAULT * *count,
            Some(Faults::Chaos(None)) => self.duration.saturating_add(2 * PER_FAULT),
            _ => self.duration,
        })
    }
}

impl fmt::Display for Surge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{:?}..{:?}", self.rate, self.from, self.to)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_setting_becomes_a_line_of_toml_with_its_value_quoted_where_needed() {
        let line = |text: &str| text.parse::<Setting>().map(|setting| setting.to_string());
        assert_eq!(line("engine.batch_delay=5ms").unwrap(), r#"engine.batch_delay = "5ms""#);
        assert_eq!(line("engine.share_logs=false").unwrap(), "engine.share_logs = false");
        assert_eq!(line("cores.shard.0=3").unwrap(), "cores.shard.0 = 3");
        for wrong in ["batch_delay=5ms", "engine.batch_delay", "motor.x=1", "engine.a\nb=1"] {
            assert!(line(wrong).is_err(), "{wrong}");
        }
    }
}
