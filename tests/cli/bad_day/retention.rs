//! A ledger with a size limit, its readers, and the space that logs take.

use std::io::Write;

use super::large_lines;
use crate::cluster::{Cluster, lines};
use crate::process::wait_until;

const LIMIT: &str = "[engine]\nledger_size = \"2MiB\"\n";

#[test]
fn readers_and_proofs_start_at_what_is_kept_while_pruning_goes_on() {
    let cluster = Cluster::init("--unsigned --window 500");
    (1..=4).for_each(|party| {
        cluster.edit(&format!("net/party-{party}/party.toml"), |text| text + LIMIT)
    });
    let _up = cluster.up();
    let (submit, mut pipe) = cluster.submit_from_pipe("net/client");
    let mut round = 0;
    let mut feed = || {
        round += 1;
        writeln!(pipe, "{}", large_lines(&format!("round {round}"), 200).join("\n")).unwrap();
    };
    wait_until("block 1 is gone everywhere", || {
        feed();
        cluster.status()["parties"]
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it["first_block"].as_u64() > Some(1))
    });
    for _ in 0..3 {
        let refusal = cluster.arma("read net/client").fails_saying(&["--from oldest"]).stderr;
        let advised = refusal.split("starts at block ").nth(1).unwrap().split(';').next().unwrap();
        for from in [advised, "oldest"] {
            (0..3).for_each(|_| feed());
            assert!(
                cluster.arma(&format!("read net/client --from {from}")).succeeds().len() > 500_000
            );
        }
    }
    drop(pipe);
    submit.finish().succeeds();
    cluster.submit(&["newest".to_owned()]);
    wait_until("the newest is proven", || cluster.arma("prove net/client newest").status.success());
    cluster.arma("prove net/client newest --from 1").fails_saying(&["is gone"]);
}

#[test]
fn a_limit_that_is_set_later_prunes_at_once() {
    let cluster = Cluster::init("--parties 1 --unsigned --window 500");
    let party = cluster.start(1);
    (0..30).for_each(|round| cluster.submit(&large_lines(&format!("round {round}"), 1000)));
    party.stop();
    let before = cluster.bytes_in("net/party-1/data");
    cluster.edit("net/party-1/party.toml", |text| text + LIMIT);
    let party = cluster.start(1);
    wait_until("old segments are gone", || cluster.bytes_in("net/party-1/data") < before * 3 / 4);
    // The limit counts 4 KiB for each header and batch, of which a slow submit makes more.
    let client = arma_client::Client::open(cluster.path("net/client")).unwrap();
    let blocks = client.reader(arma_client::ReadOptions::default().or_oldest()).unwrap();
    let counted_bytes = |block: arma_client::Block| {
        4096 + block.batches().iter().map(|it| 4096 + it.archive().len()).sum::<usize>()
    };
    let kept_bytes: usize = blocks.map(Result::unwrap).map(counted_bytes).sum();
    assert!((2 << 20..4 << 20).contains(&kept_bytes), "{kept_bytes}");
    party.stop();
    cluster.arma("verify net/party-1").succeeds();
}

#[test]
fn sealed_logs_of_lone_transactions_keep_little_padding() {
    let cluster = Cluster::init("--parties 1 --shards 1");
    let party = cluster.start(1);
    let client = arma_client::Client::open(cluster.path("net/client")).unwrap();
    let sender = client.sender(Default::default()).unwrap();
    let sent = Vec::from_iter((0..700).map(|number| format!("{number:040}")));
    for line in &sent {
        sender.send(line.as_bytes()).unwrap().ordered().unwrap();
    }
    party.stop();
    let each = cluster.bytes_in("net/party-1/data/batcher-0/shard-0") / 700;
    assert!(each < 1000, "{each} bytes for each");

    let _party = cluster.start(1);
    cluster.submit(&lines("later", 1));
    assert_eq!(cluster.ledger(1, 701)[..700], sent);
}
