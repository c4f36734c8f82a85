//! What each party may choose for itself: the `[engine]` table of `party.toml`.

use std::num::NonZeroU16;
use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use arma_wire::Role;
use arma_wire::units::{Size, duration};
use arma_wire::{Network, NodeId};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Settings {
    /// A primary cuts a batch at this size, or at the network's limit if that is lower.
    pub batch_size: Size,
    /// The longest that a primary holds a part-filled batch back for the one before it.
    #[serde(with = "duration")]
    pub batch_delay: Duration,
    /// A primary sends a batch as the names of its clients' frames if that spares this much.
    pub outline_size: Size,
    /// The pause between decisions under full load. It shrinks to nothing with the load.
    #[serde(with = "duration")]
    pub decision_gap: Duration,
    /// How long an idle core keeps looking for work before it sleeps. Without it, only the cores that
    /// an automatic map finds isolated do.
    #[serde(with = "optional_duration", skip_serializing_if = "Option::is_none")]
    pub spin: Option<Duration>,
    /// The most that one shard's pool holds of clients' transactions.
    pub pool_size: Size,
    /// The most that one connection has unanswered before its router stops reading it.
    pub client_window: Size,
    /// Transactions a second that one router takes from one client.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_rate: Option<NonZeroU32>,
    /// The most reads that one assembler serves at once.
    pub readers: NonZeroUsize,
    /// The most of those for one client key.
    pub readers_per_client: NonZeroUsize,
    /// The newest blocks that an assembler holds in memory for readers that are behind.
    pub reader_cache: Size,
    /// About how much of the ledger an assembler keeps. Without it, all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ledger_size: Option<Size>,
    /// Whether assembler 0 serves from its batchers' logs in place of keeping copies.
    /// Without it, it does if it has the same host as all of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share_logs: Option<bool>,
    /// If it does, how many assemblers do, counted from the first.
    pub sharing_assemblers: NonZeroU16,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            batch_size: Size::mib(2),
            batch_delay: Duration::from_millis(40),
            outline_size: Size::kib(64),
            decision_gap: Duration::from_millis(40),
            pool_size: Size::mib(64),
            client_window: Size::mib(4),
            client_rate: None,
            spin: None,
            readers: const { NonZeroUsize::new(256).unwrap() },
            readers_per_client: const { NonZeroUsize::new(16).unwrap() },
            reader_cache: Size::mib(32),
            ledger_size: None,
            share_logs: None,
            sharing_assemblers: NonZeroU16::MIN,
        }
    }
}

impl Settings {
    /// Whether `node` is an assembler whose ledger is its header log plus its batchers' logs.
    ///
    /// It goes by the first config that listed the party. Were a later move to end the sharing,
    /// the batchers would prune the party's only copy.
    pub fn shares_logs(&self, network: &Network, node: NodeId) -> bool {
        let listing = network.history().filter(|config| config.is_member(node.party));
        let first = listing.min_by_key(|config| config.config_number()).unwrap_or(network);
        let host_of = |node| Some(first.endpoint(node)?.host_and_port()?.0);
        let beside = || {
            network
                .shards()
                .all(|s| host_of(node.party.batcher(s)) == host_of(node.party.assembler(0)))
        };
        matches!(node.role, Role::Assembler(index) if index < self.sharing_assemblers.get())
            && self.share_logs.unwrap_or_else(beside)
    }
}

mod optional_duration {
    use super::*;

    #[derive(Serialize, Deserialize)]
    struct Written(#[serde(with = "duration")] Duration);

    pub(super) fn serialize<S: serde::Serializer>(
        value: &Option<Duration>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        value.map(Written).serialize(to)
    }

    pub(super) fn deserialize<'de, D: serde::Deserializer<'de>>(
        from: D,
    ) -> Result<Option<Duration>, D::Error> {
        Ok(Some(Written::deserialize(from)?.0))
    }
}
