//! What `status`, `top` and the readiness check say of a network that does not order.

use crate::cluster::{Cluster, lines};
use crate::process::wait_until;

#[test]
fn no_quorum_names_the_parties_to_start() {
    let cluster = Cluster::init("");
    let _two = [1, 3].map(|party| cluster.start(party));
    assert_eq!(cluster.wait_for_trouble("no-quorum", &[2, 4])["can_order"], false);
    assert!(cluster.arma("status net/client").succeeds().contains("start parties 2, 4"));
    let _third = cluster.start(2);
    wait_until("it can order", || cluster.status()["can_order"] == true);
}

#[test]
fn a_party_that_listens_where_nobody_dials_warns_and_is_not_ready() {
    let cluster = Cluster::init("");
    cluster.edit("net/party-1/party.toml", |text| text + "[links]\nbind = '127.0.1.1'\n");
    let [mut first, _second, _third, _fourth] = [1, 2, 3, 4].map(|party| cluster.start(party));
    assert!(
        first.log().contains(&format!("router:0 listens on 127.0.1.1:{}", cluster.base_port()))
    );
    first.wait_for_log("none reaches it");
    assert!(cluster.top(1)["hindrances"].to_string().contains("hears from 1 of 4 parties"));
    assert_eq!(cluster.wait_for_trouble("unreachable", &[1])["can_order"], true);
}

#[test]
fn top_shows_each_stage_of_a_transaction() {
    let cluster = Cluster::init("--parties 1");
    let _party = cluster.start(1);
    let (mut seen, mut round) = (std::collections::BTreeSet::new(), 0);
    wait_until("all stages have shown", || {
        let top = cluster.spawn("top net/party-1 --json --interval 500ms");
        for _ in 0..3 {
            round += 1;
            cluster.submit(&lines(&format!("round {round}"), 10));
        }
        let top: serde_json::Value = top.finish().succeeds().parse().unwrap();
        for stage in top["stages"].as_array().unwrap() {
            assert!(stage["p50_ms"].as_f64() <= stage["max_ms"].as_f64(), "{stage}");
            seen.insert(stage["stage"].as_str().unwrap().to_owned());
        }
        seen.iter().eq([
            "admit", "assemble", "batch", "check", "decide", "order", "receipt", "sync", "write",
        ])
    });
}
