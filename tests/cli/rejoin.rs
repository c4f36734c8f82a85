//! A party that lost its disk.

use std::fs;

use crate::cluster::{Cluster, lines};
use crate::process::wait_until;

#[test]
fn a_party_whose_data_was_wiped_is_refused_until_it_rejoins_and_then_votes_again() {
    let cluster = Cluster::init("");
    let [first, _second, _third, fourth] = [1, 2, 3, 4].map(|party| cluster.start(party));
    let mut submitted = lines("before", 500);
    cluster.submit(&submitted);
    cluster.agreed_ledger(&[1, 4], &submitted);
    fourth.stop();

    fs::remove_dir_all(cluster.path("net/party-4/data")).unwrap();
    // The first refusal leaves empty logs behind, which must not pass for the real ones.
    for _ in 0..2 {
        cluster.arma("run net/party-4").fails_saying(&["arma rejoin"]);
    }
    cluster.arma("rejoin net/party-4").succeeds();
    let fourth = cluster.start(4);
    cluster.agreed_ledger(&[1, 4], &submitted);
    wait_until("party 4 votes", || cluster.status()["parties"][3]["voting"] == true);

    // Without party 1, no block is decided unless party 4 votes.
    first.stop();
    let later = lines("after", 200);
    cluster.submit(&later);
    submitted.extend(later);
    cluster.agreed_ledger(&[2, 3, 4], &submitted);
    fourth.stop();
    cluster.arma("verify net/party-4").succeeds();

    // One rejoin excuses one loss.
    fs::remove_dir_all(cluster.path("net/party-4/data")).unwrap();
    cluster.arma("run net/party-4").fails_saying(&["arma rejoin"]);
}
