//! A party in a made-up network, and its core map.

use arma_tuning::{CoreMap, CoreSettings, MapError, Topology, Workload};
use arma_wire::{Clients, Endpoint, NetworkConfig, Party, PartyId, PublicKey, Role};

pub(crate) struct Setup {
    pub(crate) config: NetworkConfig,
    pub(crate) party: PartyId,
    pub(crate) only: Option<Vec<Role>>,
    pub(crate) cores: &'static str,
}

impl Setup {
    /// Four parties on hosts of their own, with unsigned transactions.
    pub(crate) fn new(shards: u16) -> Self {
        Self::on_hosts(shards, &["a.example", "b.example", "c.example", "d.example"])
    }

    pub(crate) fn on_hosts(shards: u16, hosts: &[&str]) -> Self {
        let party = |(id, host)| {
            let node = Endpoint { address: format!("{host}:1"), key: PublicKey([0; 32]) };
            Party {
                id: PartyId(id),
                admins: Vec::new(),
                routers: vec![node.clone()],
                batchers: vec![node.clone(); shards.into()],
                assemblers: vec![node.clone()],
                consenter: node,
            }
        };
        let config = NetworkConfig {
            version: NetworkConfig::VERSION,
            fabric: None,
            shards,
            clients: Clients { signed: false, tls: false, keys: Vec::new() },
            limits: Default::default(),
            protocol: Default::default(),
            timeouts: Default::default(),
            parties: (1..).zip(hosts).map(party).collect(),
        };
        Self { config, party: PartyId(1), only: None, cores: "" }
    }

    pub(crate) fn signed(mut self) -> Self {
        self.config.clients.signed = true;
        self
    }

    pub(crate) fn routers(mut self, count: usize) -> Self {
        let routers = &mut self.config.parties[0].routers;
        routers.resize(count, routers[0].clone());
        self
    }

    pub(crate) fn roles(&self) -> Vec<Role> {
        let all = || self.config.parties[0].nodes().map(|(node, _)| node.role).collect();
        self.only.clone().unwrap_or_else(all)
    }

    pub(crate) fn try_map(&self, topology: &Topology) -> Result<CoreMap, MapError> {
        let settings: CoreSettings = toml::from_str(self.cores).unwrap();
        CoreMap::new(&settings, &Workload::new(&self.config, self.party, &self.roles()), topology)
    }

    pub(crate) fn map(&self, topology: &Topology) -> String {
        self.try_map(topology).unwrap().to_string()
    }
}
