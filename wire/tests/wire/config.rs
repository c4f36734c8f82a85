use arma_wire::{Network, NetworkConfig, Sampling};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::sample;

fn text() -> String {
    toml::to_string(&sample::config(4)).unwrap()
}

fn refusal(change: impl FnOnce(&mut NetworkConfig)) -> String {
    let mut config = sample::config(4);
    change(&mut config);
    Network::new(config).unwrap_err().to_string()
}

#[test]
fn a_bom_crlf_and_moved_hosts_leave_the_network_the_same() {
    let edited =
        format!("\u{feff}{}", text().replace('\n', "\r\n\r\n").replace("127.0.0.2", "[::1]"));
    assert_eq!(Network::from_toml(edited.as_bytes()).unwrap().id(), sample::network(4).id());
}

#[test]
fn a_later_version_is_named_before_its_unknown_keys() {
    let later = text().replace("version = 1", "version = 2\nnovelty = true");
    assert!(Network::from_toml(later.as_bytes()).unwrap_err().to_string().contains("version 2"));
}

#[test]
fn a_config_that_cannot_work_says_why() {
    assert!(refusal(|c| c.shards = 3).contains("one for each of the 3 shards"));
    assert!(refusal(|c| c.parties[1].id = c.parties[0].id).contains("listed twice"));
    assert!(
        refusal(|c| c.parties[1].consenter.key = c.parties[0].consenter.key).contains("same key")
    );
    assert!(refusal(|c| c.parties[0].consenter.address = "::1:80".into()).contains("[fd00::1]"));
    assert!(refusal(|c| c.limits.transaction_size = c.limits.batch_size).contains("to fit"));
}

#[test]
fn the_sample_is_the_least_that_meets_the_miss_rate() {
    let size = |invalid_fraction, miss_rate| Sampling { invalid_fraction, miss_rate }.sample_size();
    assert_eq!([size(0.1, 0.01), size(0.01, 1e-6), size(0.9, 0.5)], [44, 1375, 1]);
}

proptest! {
    #![proptest_config(sample::seeded(1000))]

    #[test]
    fn a_changed_file_is_refused_or_loads_as_what_it_says(at: Index, byte: u8) {
        let mut bytes = text().into_bytes();
        *at.get_mut(&mut bytes) = byte;
        if let Ok(network) = Network::from_toml(&bytes) {
            let rewritten = toml::to_string(network.config()).unwrap();
            prop_assert_eq!(Network::from_toml(rewritten.as_bytes()).unwrap().id(), network.id());
        }
    }
}
