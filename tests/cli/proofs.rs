//! `arma prove`, and proofs in the library.

use std::fs;
use std::sync::Arc;

use arma_client::{Client, Error, Position, ReadOptions};
use serde_json::Value;

use crate::cluster::{Cluster, lines};

#[track_caller]
fn prove(cluster: &Cluster, arguments: &str) -> (String, Value) {
    let proof = cluster.arma(&format!("prove net/client {arguments}")).succeeds();
    fs::write(cluster.path("proof"), &proof).unwrap();
    (proof, cluster.arma("prove --check net/network.toml proof").succeeds().parse().unwrap())
}

#[test]
fn a_small_proof_holds_offline_for_a_whole_transaction_of_this_network_only() {
    let cluster = Cluster::init("");
    let (up, mut all) = (cluster.up(), lines("neighbour", 5000));
    all.insert(2500, "sell-10".into());
    cluster.submit(&all);
    let (proof, proven) = prove(&cluster, "sell-10");
    assert!(proof.len() < 8 << 10, "it has {} bytes", proof.len());
    let read = cluster.arma("read net/client --format json").succeeds();
    let read: Value = read.lines().find(|it| it.contains("sell-10")).unwrap().parse().unwrap();
    assert!(["block", "index", "payload"].iter().all(|key| proven[key] == read[key]), "{proven}");
    assert_eq!(proven["signer"], cluster.network().config().clients.keys[0].to_string());
    assert_eq!(prove(&cluster, "--hex 73656c6c2d3130").1, proven);
    cluster.arma("prove net/client sell-1").fails_saying(&["no transaction", "all of it"]);
    up.stop();

    let check = |network: &str| cluster.arma(&format!("prove --check {network} proof"));
    cluster.edit("proof", |text| format!("\u{feff}\r\n{}\r\n\r\n", text.trim()));
    assert_eq!(check("net/network.toml").succeeds().parse::<Value>().unwrap(), proven);
    // The same parties and keys, but for one setting.
    let twin = cluster.text("net/network.toml").replace("2000000", "1000000");
    fs::write(cluster.path("twin.toml"), twin).unwrap();
    check("twin.toml").fails_saying(&["another network"]);
    cluster.edit("proof", |_| proof[..proof.len() - 9].into());
    check("net/network.toml").fails_saying(&["does not hold", "damaged"]);
    cluster.arma("prove --check net/network.toml net/network.toml").fails_saying(&["arma-proof-1"]);
}

#[test]
fn proofs_hold_across_changes_of_config_and_fail_with_any_byte_changed() {
    let cluster = Cluster::init("--parties 1 --shards 2 --unsigned");
    let first = cluster.start(1);
    let before = [lines("before", 100), vec!["large".repeat(2000)]].concat();
    cluster.submit(&before);
    cluster.arma("reconfigure net --add-party").succeeds();
    let _second = cluster.start(2);
    cluster.wait_for_voters(&[1, 2]);
    cluster.arma("reconfigure net --remove-party 1").succeeds();
    first.finish().succeeds();
    cluster.submit(&["after".into()]);

    let client = Client::open(cluster.path("net/client")).unwrap();
    let (genesis, mut positions) = (cluster.path("net/network.toml"), Vec::new());
    for block in client.reader(ReadOptions::default()).unwrap().map(Result::unwrap) {
        for transaction in block.transactions() {
            let proven = transaction.prove().check(&genesis).unwrap();
            assert!(
                proven.position == transaction.position()
                    && proven.payload == transaction.payload()
            );
            positions.push(proven.position);
        }
    }
    assert_eq!(positions.len(), 102);
    let (text, last) = (prove(&cluster, "after").0, positions[101]);
    let by_position = client.prove(last).unwrap();
    assert_eq!(by_position.check(&genesis).unwrap().payload, b"after");
    let beyond = Position { index: 1, ..last };
    assert_eq!(client.prove(beyond), Err(Error::NoSuchPosition(beyond)));

    let genesis = Arc::new(cluster.network());
    let holds =
        |text: &[u8]| arma_wire::Proof::parse(text).and_then(|it| it.check(&genesis)).is_ok();
    assert!(holds(text.as_bytes()));
    for (at, flip) in (0..text.len()).flat_map(|at| [(at, 1), (at, 0x20)]) {
        let mut changed = text.clone().into_bytes();
        changed[at] ^= flip;
        assert!(!holds(&changed), "byte {at} of {} can change", text.len());
    }
}
