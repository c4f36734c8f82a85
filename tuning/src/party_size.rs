//! How many nodes of each role fill a host.

use arma_wire::NetworkConfig;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartySize {
    pub shards: u16,
    pub routers: u16,
    pub assemblers: u16,
}

impl PartySize {
    /// A sixteenth of the physical cores is left to the kernel and the network card, and as much goes
    /// to assemblers. Routers that check signatures get two fifths of what consensus then leaves.
    pub fn for_cores(cores: u16, signed: bool) -> Self {
        let (cores, most_replicas) = (usize::from(cores), NetworkConfig::MAX_REPLICAS);
        let assemblers = (cores / 16).clamp(1, most_replicas);
        let consensus = if cores < 12 { 1 } else { 1 + verifiers_for(cores / 2) };
        let rest = cores.saturating_sub(cores / 16 + assemblers + consensus);
        let routers = if signed { rest * 2 / 5 } else { rest / 5 }.clamp(1, most_replicas);
        let shards = rest.saturating_sub(routers).clamp(1, NetworkConfig::MAX_SHARDS.into());
        Self { shards: shards as u16, routers: routers as u16, assemblers: assemblers as u16 }
    }
}

/// A proposer checks a few signatures for each shard, besides the votes.
pub fn verifiers_for(shards: usize) -> usize {
    (shards / 16).clamp(2, 8)
}
