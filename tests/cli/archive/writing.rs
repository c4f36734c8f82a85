//! Parties archive and prune, and readers cross from the archive to them.

use std::fs;
use std::process::Command;

use serde_json::Value;

use super::{Trader, cluster_with, figure, url, wait_until_archived};
use crate::cluster::Cluster;
use crate::process::{Process, wait_until};

#[test]
fn ledger_twenty_times_its_limit_reads_back_across_a_config_with_every_party_down() {
    let cluster = cluster_with(&[1], "1h");
    let (parties, archive) =
        ([1, 2, 3, 4].map(|it| cluster.start(it)), format!("--archive {}", url(&cluster)));
    cluster.copy_files("net/client", "genesis-only");
    let mut trader = Trader::new(&cluster);
    trader.send(100, false);
    cluster.arma("reconfigure net --set limits.transaction_size=512KiB").succeeds();
    let follower = cluster.spawn(&format!("read net/client --follow {archive}"));
    trader.send(105, false);

    wait_until("the follower has all", || {
        follower.stdout().matches('\n').count() >= trader.sent.len()
    });
    assert!(follower.stdout().lines().eq(&trader.sent));
    wait_until("party 1 has pruned", || figure(&cluster, 1, "first_block") > 150);
    cluster.arma("read net/client").fails_saying(&["block 1 is gone", "--archive"]);
    trader.is_read_by(&cluster, &archive);
    trader.waits_for(&cluster, 1);
    parties.into_iter().for_each(Process::stop);

    let read = cluster.arma(&format!("read genesis-only --format json {archive}"));
    assert!(read.stderr.contains("the archive ends here"));
    let rows = Vec::from_iter(read.succeeds().lines().map(|line| line.parse::<Value>().unwrap()));
    assert!(rows.iter().map(|row| row["payload"].as_str().unwrap()).eq(&trader.sent));
    let (time, block) = (rows[15_000]["time"].as_str().unwrap(), &rows[15_000]["block"]);
    let since = cluster.arma(&format!("read genesis-only --since {time} {archive}")).succeeds();
    assert!(
        since
            .lines()
            .eq(&trader.sent[rows.iter().position(|row| row["block"] == *block).unwrap()..])
    );

    let proof =
        cluster.arma(&format!("prove genesis-only {} {archive}", trader.sent[0])).succeeds();
    fs::write(cluster.path("proof"), proof).unwrap();
    assert!(
        cluster.arma("prove --check net/network.toml proof").succeeds().contains(r#""number":1,"#)
    );
    let verified = cluster.arma(&format!("verify net/network.toml {archive}")).succeeds();
    assert!(
        verified.contains("blocks 1 to ") && verified.contains("transactions: 20500"),
        "{verified}"
    );
}

#[test]
fn parties_that_share_a_folder_and_are_killed_write_one_whole_archive() {
    let cluster = cluster_with(&[1, 2], "20ms");
    let mut parties = [1, 2, 3, 4].map(|party| Some(cluster.start(party)));
    let mut trader = Trader::new(&cluster);
    for round in 0..6 {
        trader.send(5, false);
        parties[round % 2] = None;
        trader.send(2, false);
        parties[round % 2] = Some(cluster.start(round as u16 % 2 + 1));
    }
    [1, 2].into_iter().for_each(|party| wait_until_archived(&cluster, party, trader.sent.len()));
    drop(parties);
    trader.is_read_by(&cluster, &format!("--archive {}", url(&cluster)));
    cluster.arma(&format!("verify net/party-2 --archive {}", url(&cluster))).succeeds();
}

#[test]
fn ledger_outgrows_its_limit_while_the_store_fails_and_is_pruned_once_it_is_archived() {
    let cluster = cluster_with(&[1], "20ms");
    fs::write(cluster.path("cold"), "a file where the folder should be").unwrap();
    let mut parties = [1, 2, 3, 4].map(|party| Some(cluster.start(party)));
    let mut trader = Trader::new(&cluster);
    trader.send(30, false);
    trader.waits_for(&cluster, 1);
    let status = cluster.wait_for_trouble("archive-failing", &[1]);
    assert!(status["parties"][0]["archive"]["backlog_bytes"].as_u64().unwrap() > 3_000_000);
    // A start cuts a ledger that is over its limit, but not this one.
    parties[0].take().unwrap().stop();
    parties[0] = Some(cluster.start(1));
    trader.send(5, false);
    trader.waits_for(&cluster, 1);
    assert_eq!(figure(&cluster, 1, "first_block"), 1);

    fs::remove_file(cluster.path("cold")).unwrap();
    wait_until("it prunes with no new block", || figure(&cluster, 1, "first_block") > 15);
    wait_until_archived(&cluster, 1, trader.sent.len());
    assert_eq!(cluster.status()["troubles"], Value::Array(Vec::new()));
    trader.is_read_by(&cluster, &format!("--archive {}", url(&cluster)));

    // An archive that has vanished, as an unmounted one does, is not begun anew.
    let archived = cluster.status()["parties"][0]["archive"]["block"].take();
    fs::rename(cluster.path("cold"), cluster.path("moved")).unwrap();
    trader.send(1, true);
    let status = cluster.wait_for_trouble("archive-failing", &[1]);
    assert_eq!(status["parties"][0]["archive"]["block"], archived);
    assert!(!cluster.path("cold/archive.toml").exists());
}

#[test]
fn party_that_must_skip_blocks_first_archives_those_that_it_has() {
    let cluster = cluster_with(&[4], "20ms");
    fs::write(cluster.path("cold"), "a file where the folder should be").unwrap();
    let mut parties = [1, 2, 3, 4].map(|party| Some(cluster.start(party)));
    let mut trader = Trader::new(&cluster);
    trader.send(3, false);
    trader.waits_for(&cluster, 4);
    parties[3].take().unwrap().stop();
    trader.send(40, false);
    // Until they restart they have the pruned batches in memory.
    for (party, process) in (1..=3).zip(&mut parties) {
        process.take().unwrap().stop();
        *process = Some(cluster.start(party));
    }
    let mut party = cluster.start(4);
    party.wait_for_log("skipping blocks that other parties have dropped");

    fs::remove_file(cluster.path("cold")).unwrap();
    wait_until("it notes the gap", || {
        trader.send(1, true);
        party.log().contains("the ledger has skipped blocks")
    });
    let read = cluster.arma(&format!("read net/client --archive {}", url(&cluster)));
    assert!(read.stdout.lines().take(300).eq(&trader.sent[..300]));
}

#[test]
fn wiped_party_fills_its_ledger_from_the_archive_and_goes_on() {
    let cluster = cluster_with(&[1], "20ms");
    let mut parties = [1, 2, 3, 4].map(|party| Some(cluster.start(party)));
    let (mut trader, archive) = (Trader::new(&cluster), format!("--archive {}", url(&cluster)));
    trader.send(40, false);
    wait_until_archived(&cluster, 1, trader.sent.len());
    [2, 3].into_iter().for_each(|at| parties[at].take().unwrap().stop());
    cluster.arma(&format!("fill net/party-4 {archive}")).fails_saying(&["is not empty"]);
    parties[2] = Some(cluster.start(3));

    fs::remove_dir_all(cluster.path("net/party-4/data")).unwrap();
    let limited = cluster.arma(&format!("fill net/party-4 {archive}")).succeeds();
    assert!(!limited.contains("blocks 1 to"), "{limited}");
    cluster.arma("rejoin net/party-4").succeeds();
    cluster.arma("verify net/party-4").succeeds();

    fs::remove_dir_all(cluster.path("net/party-4/data")).unwrap();
    cluster.edit("net/party-4/party.toml", |text| text.replace("\nledger_size = \"1MiB\"", ""));
    assert!(
        cluster.arma(&format!("fill net/party-4 {archive}")).succeeds().contains("blocks 1 to")
    );
    parties[3] = Some(cluster.start(4));
    wait_until("it votes again", || {
        trader.send(1, true);
        cluster.status()["parties"][3]["voting"] == true
    });
    parties[1] = None;
    trader.send(2, true);
    assert!(cluster.ledger(4, trader.sent.len()) == trader.sent);
}

#[test]
fn another_networks_archive_and_a_url_with_a_secret_are_refused() {
    let (cluster, other) = (cluster_with(&[1], "20ms"), Cluster::init(""));
    let party = cluster.start(1);
    wait_until("the archive is begun", || cluster.path("cold/archive.toml").exists());
    party.stop();
    let (manifest, url) = (cluster.text("cold/archive.toml"), url(&cluster));
    for command in
        ["read net/client", "prove net/client x", "verify net/client", "fill net/party-1"]
    {
        other
            .arma(&format!("{command} --archive {url}"))
            .fails_saying(&["not this network's archive"]);
        let refused = other
            .arma(&format!("{command} --archive s3://id:hush@bucket"))
            .exits(2, &["credentials"]);
        assert!(!refused.stderr.contains("hush"));
    }
    other.edit("net/party-1/party.toml", |text| format!("{text}[archive]\nurl = \"{url}\"\n"));
    other.start(1).wait_for_log("not this network's archive");
    assert_eq!((cluster.files("cold").len(), cluster.text("cold/archive.toml")), (1, manifest));

    other.edit("net/party-1/party.toml", |text| text.replace(&url, "s3://id:hush@bucket"));
    assert!(
        other
            .arma("check net/party-1 --no-disk")
            .fails_saying(&["archive"])
            .stdout
            .contains("archive.url")
    );
    assert!(
        !other
            .arma("run net/party-1")
            .fails_saying(&["archive.url", "credentials"])
            .stderr
            .contains("hush")
    );
}

#[test]
fn archive_of_a_history_that_the_network_has_lost_is_not_added_to() {
    let cluster = cluster_with(&[1], "20ms");
    let copy = |from: &str, to: &str| {
        let paths = [from, to].map(|it| cluster.path(it));
        assert!(Command::new("cp").arg("-a").args(paths).status().unwrap().success());
    };
    copy("net", "unused");
    let up = cluster.up();
    Trader::new(&cluster).send(3, true);
    wait_until_archived(&cluster, 1, 3);
    up.stop();
    let before = cluster.files("cold");
    fs::remove_dir_all(cluster.path("net")).unwrap();
    copy("unused", "net");
    let mut up = cluster.up();
    Trader::new(&cluster).send(6, true);
    up.wait_for_log("has another block 1 than this party's ledger");
    assert_eq!(cluster.files("cold"), before);
}
