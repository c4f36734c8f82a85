//! Any file is refused, or loads as a config from which all that nodes derive can be derived.
#![no_main]

use arma_party::LinkLimits;
use arma_roles::Settings;
use arma_wire::{Header, Network, SecretKey, Term, text};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let _ = (SecretKey::from_file(file), text::from_toml::<PartyTables>(file));
    let _ = arma_wire::Evidence::parse(file).map(|evidence| evidence.accused());
    if let Ok(network) = Network::from_toml(file) {
        assert!(2 * network.quorum() > network.size() + network.faults());
        assert!(network.complaint_timeout() > network.config().timeouts.propose);
        assert!(network.max_frame_bytes() <= network.config().limits.batch_size.bytes());
        assert_eq!(Header::genesis(&network).shards.len(), network.shards().len());
        for shard in network.shards() {
            let primary = network.primary(shard, Term(u64::MAX)).batcher(shard);
            assert!(network.endpoint(primary).and_then(|at| at.host_and_port()).is_some());
        }
    }
});

/// The tables of `party.toml`.
#[derive(serde::Deserialize)]
struct PartyTables {
    #[serde(rename = "engine")]
    _engine: Option<Settings>,
    #[serde(rename = "links")]
    _links: Option<LinkLimits>,
}
