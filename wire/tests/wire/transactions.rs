use arma_wire::{Network, Refusal};

use crate::sample;

#[test]
fn bad_transactions_are_named_and_their_neighbours_pass() {
    let network = sample::network(4);
    let signed = |payload: &[u8]| network.make_transaction(payload, &sample::client());
    let mut all: Vec<_> = (0..100u8).map(|n| signed(&[n; 20])).collect();
    *all[3].last_mut().unwrap() ^= 1;
    all[40] = network.make_transaction(b"sell 10", &sample::key(0, 2));
    all[41] = signed(b"");
    all[70] = signed(&vec![0; network.config().limits.transaction_size.bytes()]);
    all[99] = sample::network(5).make_transaction(b"for another network", &sample::client());
    assert_eq!(
        network.check_signatures(all.iter().map(Vec::as_slice), &mut rand::rng()),
        [
            (3, Refusal::FalseSignature),
            (40, Refusal::UnknownClient),
            (41, Refusal::Empty),
            (70, Refusal::Oversized),
            (99, Refusal::FalseSignature),
        ]
    );
}

#[test]
fn equal_payloads_of_one_client_are_one_transaction() {
    let network = sample::network(4);
    let [one, again] = [0; 2].map(|_| network.make_transaction(b"sell 10", &sample::client()));
    assert_eq!(one, again);
    assert_eq!(network.payload_of(&one), b"sell 10");
}

#[test]
fn the_shard_is_the_crc_32_modulo_the_shards() {
    let mut config = sample::config(1);
    config.shards = 3;
    let third = arma_wire::Endpoint { address: "host:1".into(), key: sample::key(1, 9).public() };
    config.parties[0].batchers.push(third);
    let network = Network::new(config).unwrap();
    assert_eq!(u32::from(network.shard_of(b"123456789").0), 0xCBF4_3926 % 3);
}
