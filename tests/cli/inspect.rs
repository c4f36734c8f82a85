//! `arma inspect` on the data of real parties.

use serde_json::{Value, json};

use crate::cluster::Cluster;

#[test]
fn inspect_shows_blocks_batches_and_who_complained_about_which_term() {
    let cluster = Cluster::init("--shards 1");
    // Party 1 is the first primary, and never starts.
    let parties = [2, 3, 4].map(|party| cluster.start(party));
    cluster.submit(&["ring \u{7} twice".to_owned()]);
    cluster.ledger(2, 1);
    cluster.arma("verify net/party-2").fails_saying(&["in use"]);
    parties.into_iter().for_each(|party| party.stop());

    let text = |flags: &str| cluster.arma(&format!("inspect net/party-2 {flags}")).succeeds();
    let view =
        |flags: &str| serde_json::from_str::<Value>(&text(&format!("{flags} --json"))).unwrap();
    let overview = view("");
    let change = &overview["term_changes"][0];
    assert_eq!([&change["shard"], &change["term"], &change["primary"]], [0, 0, 1]);
    let complaint = &change["complaints"][0];
    let (party, reason) = (&complaint["party"], complaint["reason"].as_str().unwrap());
    assert!(text("").contains(&format!("party {party} complained that {reason}\n")));
    assert_eq!(overview["ledger"]["total_transactions"], 1);

    let last = format!("--block {}", overview["ledger"]["last_block"]);
    let head = overview["ledger"]["head"].as_str().unwrap();
    assert_eq!(view(&last)["hash"], head);
    assert!(text(&last).contains(head));
    assert!(cluster.arma("verify net/party-2").succeeds().contains(head));

    let batch = "--shard 0 --height 1";
    assert_eq!(view(batch)["transactions"], json!([{ "payload": "ring \u{7} twice" }]));
    assert!(text(batch).contains(r#""ring \u{7} twice""#));

    cluster.arma("inspect net/party-2 --block 999").fails_saying(&["holds blocks 1 to"]);
    cluster.arma("inspect net/party-2 --shard 0 --height 9").fails_saying(&["lacks the batch"]);
    cluster.arma("inspect net/party-2 --shard 0").exits(2, &["--height"]);
    cluster.arma("inspect net/party-1").fails_saying(&["holds no log"]);
}
