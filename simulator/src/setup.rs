//! The shape of a simulated network, fixed before it starts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use arma_roles::Settings;
use arma_wire::units::Size;
use arma_wire::{Clients, Limits, Network, NetworkConfig, PartyId, Protocol, Timeouts};

use crate::Costs;
use crate::Simulation;
use crate::byzantine::Behaviour;
use crate::edit::new_party;
use crate::scheme::{KeyedHash, client_key, guest_key};

/// Four correct parties and one unsigned shard, with limits so small that a short run meets them.
#[derive(Debug)]
#[must_use]
pub struct Setup {
    pub(crate) seed: u64,
    pub(crate) parties: u16,
    pub(crate) shards: u16,
    pub(crate) routers: u16,
    pub(crate) assemblers: u16,
    pub(crate) signed: bool,
    pub(crate) protocol: Protocol,
    pub(crate) limits: Limits,
    pub(crate) timeouts: Timeouts,
    pub(crate) settings: Settings,
    pub(crate) segment_bytes: u64,
    pub(crate) packs_from_bytes: u64,
    pub(crate) behaviours: BTreeMap<PartyId, Box<dyn Behaviour>>,
    pub(crate) twins: BTreeSet<PartyId>,
    pub(crate) costs: Option<Costs>,
    pub(crate) traced: bool,
}

impl Setup {
    pub fn new(seed: u64) -> Self {
        let ms = Duration::from_millis;
        Self {
            seed,
            parties: 4,
            shards: 1,
            routers: 1,
            assemblers: 1,
            signed: false,
            protocol: Protocol { window: 200, batches_ahead: 4, ..Protocol::default() },
            limits: Limits { transaction_size: Size(256), batch_size: Size::kib(4) },
            timeouts: Timeouts {
                forward: ms(100),
                complain: ms(100),
                unreachable: ms(50),
                propose: ms(50),
                vote: ms(10),
            },
            settings: Settings {
                batch_size: Size::kib(1),
                batch_delay: ms(4),
                decision_gap: ms(2),
                pool_size: Size::kib(64),
                client_window: Size::kib(16),
                share_logs: Some(true),
                ..Settings::default()
            },
            segment_bytes: 64 << 10,
            packs_from_bytes: 0,
            behaviours: BTreeMap::new(),
            twins: BTreeSet::new(),
            costs: None,
            traced: false,
        }
    }

    pub fn parties(self, parties: u16) -> Self {
        Self { parties, ..self }
    }

    pub fn shards(self, shards: u16) -> Self {
        Self { shards, ..self }
    }

    pub fn signed(self) -> Self {
        Self { signed: true, ..self }
    }

    /// With the limits, timeouts and settings of a real network, but for a smaller window.
    pub fn as_released(self) -> Self {
        Self {
            protocol: Protocol { window: 100_000, ..Protocol::default() },
            limits: Limits::default(),
            timeouts: Timeouts::default(),
            settings: Settings { share_logs: Some(true), ..Settings::default() },
            ..self
        }
    }

    /// W.
    pub fn window(self, window: u32) -> Self {
        self.protocol(|protocol| protocol.window = window)
    }

    pub fn protocol(mut self, change: impl FnOnce(&mut Protocol)) -> Self {
        change(&mut self.protocol);
        self
    }

    /// Changes every party's settings.
    pub fn settings(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self
    }

    /// Assemblers keep copies of batches, as they do on hosts of their own.
    pub fn own_logs(self) -> Self {
        self.settings(|settings| settings.share_logs = Some(false))
    }

    /// Logs keep their padding, so that their sizes tell how many records they have.
    pub fn unpacked(self) -> Self {
        Self { packs_from_bytes: u64::MAX, ..self }
    }

    pub fn party_behaves(mut self, party: PartyId, behaviour: impl Behaviour + 'static) -> Self {
        self.behaviours.insert(party, Box::new(behaviour));
        self
    }

    /// Makes party 1, the first primary of shard 0, Byzantine.
    pub fn primary_behaves(self, behaviour: impl Behaviour + 'static) -> Self {
        self.party_behaves(PartyId(1), behaviour)
    }

    /// Runs the party twice with the same keys. Each other party sees one of the two.
    pub fn twins(mut self, party: PartyId) -> Self {
        self.twins.insert(party);
        self
    }

    /// Makes the nodes take time to work.
    pub fn costs(self, costs: Costs) -> Self {
        Self { costs: Some(costs), ..self }
    }

    /// Prints every event.
    pub fn traced(self) -> Self {
        Self { traced: true, ..self }
    }

    /// Starts every node, and runs until the network takes transactions.
    ///
    /// # Panics
    /// If the setup is not a valid network config.
    pub fn start(self) -> Simulation {
        Simulation::start(self)
    }

    pub(crate) fn network(&self) -> Network {
        let party = |id| new_party(id, self.shards, self.routers, self.assemblers);
        let keys = vec![client_key().public(), guest_key().public()];
        let config = NetworkConfig {
            version: NetworkConfig::VERSION,
            fabric: None,
            shards: self.shards,
            clients: Clients { signed: self.signed, tls: false, keys },
            limits: self.limits.clone(),
            protocol: self.protocol.clone(),
            timeouts: self.timeouts.clone(),
            parties: (1..=self.parties).map(PartyId).map(party).collect(),
        };
        Network::with_scheme(config, &KeyedHash).expect("the setup makes a valid config")
    }
}
