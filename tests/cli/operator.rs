//! `check`, `tune` and `plan`, and what an operator may change between two starts.

use std::fs;
use std::path::PathBuf;

use arma_party::folder::PartyFolder;
use arma_tuning::Topology;
use serde_json::Value;

use crate::cluster::{Cluster, lines};

const PARTY_FILE: &str = "net/party-1/party.toml";

fn contents(cluster: &Cluster, within: &str) -> Vec<(Vec<u8>, PathBuf)> {
    cluster.files(within).into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect()
}

/// The findings of one check.
fn findings(json: &str, check: &str) -> Vec<Value> {
    let all = json.parse::<Value>().unwrap()["findings"].as_array().unwrap().clone();
    all.into_iter().filter(|finding| finding["check"] == check).collect()
}

#[test]
fn check_changes_nothing_and_fails_only_for_what_stops_a_party() {
    let cluster = Cluster::init("");
    cluster.edit(PARTY_FILE, |text| text + "[engine]\nledger_size = \"1GiB\"\n");
    let before = contents(&cluster, ".");
    let json = cluster.arma("check net/party-1 --json").succeeds();
    assert!(contents(&cluster, ".") == before && !cluster.path("net/party-1/data").exists());
    cluster.edit("net/party-2/party.toml", |text| text + "[cores]\ncpus = '1-0'\n");
    cluster.arma("check net/party-2 --no-disk").fails_saying(&["remedy for config"]);
    for check in ["io_uring", "memlock", "open files", "direct i/o", "governor", "core map"] {
        assert_eq!(findings(&json, check).len(), 1, "{check}: {json}");
    }
    assert_eq!(
        findings(&json, "ledger size")[0]["remedy"],
        "for transactions of 300 bytes make it 2289MiB"
    );

    cluster.edit(PARTY_FILE, |text| text.replace("1GiB", "3GiB") + "[cores]\ncpus = 8000\n");
    let script = cluster.arma("check net/party-1 --no-disk --script").fails_saying(&["core map"]);
    let script = script.stdout;
    assert!(script.starts_with("#!/bin/sh\n") && script.contains("# By hand: choose from"));
    assert!(!script.contains("ledger"), "{script}");
}

#[test]
fn a_map_changes_with_no_data_moved_and_a_disk_only_with_its_data() {
    let cluster = Cluster::init("--parties 1");
    let allowed = Topology::of_this_host().unwrap().allowed();
    let configure = |cpu: usize, disks: &str| {
        let cpu = allowed[cpu % allowed.len()];
        let tables = format!("[cores]\ncpus = {cpu}\n[disks]\n{disks}\n");
        cluster.edit(PARTY_FILE, |_| format!("version = 1\nparty = 1\n{tables}"));
    };
    let mut expected = Vec::new();
    let mut order = |label: &str| {
        let party = cluster.start(1);
        cluster.submit(&lines(label, 50));
        expected.extend(lines(label, 50));
        cluster.agreed_ledger(&[1], &expected);
        party.stop();
    };
    configure(0, "shards = ['a', 'b']");
    order("first");
    let shards =
        || ["a/batcher-0", "b/batcher-1"].map(|it| cluster.files(&format!("net/party-1/{it}")));
    let before = shards().concat();
    assert!(shards().iter().all(|files| !files.is_empty()));
    configure(1, "shards = ['a', 'b']");
    order("on other CPUs");
    assert!(
        before.iter().any(|file| file.exists())
            && !cluster.path("net/party-1/data/batcher-0").exists()
    );

    configure(1, "shard.0 = 'a'");
    let refusal = ["batcher:1", "b/batcher-1", "data/batcher-1", "move that folder"];
    cluster.arma("run net/party-1").fails_saying(&refusal);
    let [old, new] =
        ["b", "data"].map(|disk| cluster.path(&format!("net/party-1/{disk}/batcher-1")));
    fs::create_dir_all(new.join("a copy")).unwrap();
    cluster.arma("run net/party-1").fails_saying(&["leaving no copy"]);
    fs::remove_dir_all(&new).unwrap();
    fs::rename(old, new).unwrap();
    order("on another disk");

    let [mounted, away] = ["a", "away"].map(|disk| cluster.path(&format!("net/party-1/{disk}")));
    fs::rename(&mounted, &away).unwrap();
    cluster.arma("run net/party-1").fails_saying(&["batcher-0.disk.toml", "mount its disk"]);
    fs::rename(away, mounted).unwrap();
    cluster.arma("verify net/party-1").succeeds();
}

#[test]
fn tune_leaves_a_party_alone_until_it_is_asked_to_write_the_winner() {
    let cluster = Cluster::init("--parties 1 --shards 1 --unsigned --window 10000");
    let party = cluster.start(1);
    cluster.submit(&lines("real", 10));
    party.stop();
    cluster.edit(PARTY_FILE, |text| text + "[engine]\nbatch_size = \"100KiB\"\n");
    let before = contents(&cluster, "net");
    // The limit keeps the closed loop light.
    let words =
        "tune net/party-1 --budget 1ms --tx-size 16KiB --set engine.client_rate=500 --dir runs";
    let table = cluster.arma(words).succeeds();
    assert!(table.contains("batch_size=100KiB [") && table.contains("[start]"), "{table}");
    assert!(contents(&cluster, "net") == before && cluster.files("runs").is_empty());

    let ledger = contents(&cluster, "net/party-1/data");
    let tuning: Value =
        cluster.arma(&format!("{words} --write --json")).succeeds().parse().unwrap();
    let written = PartyFolder::load(&cluster.path("net/party-1")).unwrap().settings().clone();
    let winner = &tuning["trials"][0]["candidate"]["engine"];
    assert_eq!(winner["batch_size"], written.batch_size.to_string());
    assert!(tuning["trials"][0]["candidate"]["map"]["cores"][0].is_object(), "{tuning}");
    assert!(written.client_rate.is_none() && contents(&cluster, "net/party-1/data") == ledger);
    assert!(cluster.text("net/party-1/party.toml.old").ends_with("\"100KiB\"\n"));
    cluster.arma("tune --write").exits(2, &["party-N"]);
    cluster.arma("tune net/party-1 --shards 3").exits(2, &["--shards"]);
}

#[test]
fn writing_settings_keeps_the_rest_of_the_file_and_never_breaks_it() {
    let cluster = Cluster::init("");
    let retune = |engine: &[(&str, &str)], cores: &[(&str, &str)]| {
        let own =
            |it: &[(&str, &str)]| Vec::from_iter(it.iter().map(|it| (it.0.into(), it.1.into())));
        let folder = PartyFolder::load(&cluster.path("net/party-1")).unwrap();
        folder.retune(&own(engine), &own(cores)).map(|_| cluster.text(PARTY_FILE))
    };
    cluster.edit(PARTY_FILE, |text| format!("\u{feff}{}", text.replace('\n', "\r\n")));
    let template = cluster.text(PARTY_FILE);
    let added = "\r\n[engine]\r\nbatch_size = \"1MiB\"\r\n\r\n[cores]\r\nshard.1 = \"0\"\r\n";
    assert_eq!(retune(&[("batch_size", "1MiB")], &[("shard.1", "0")]).unwrap(), template + added);

    let file =
        |size| format!("version = 1\nparty = 1\nengine.batch_size = \"{size}\" # why\n[cores]\n");
    cluster.edit(PARTY_FILE, |_| file("4KiB") + "cpus = 0\n");
    assert_eq!(retune(&[("batch_size", "2MiB")], &[]).unwrap(), file("2MiB"));
    assert!(retune(&[("batch_delay", "1h")], &[]).is_err());
    assert_eq!(cluster.text(PARTY_FILE), file("2MiB"));
}

#[test]
fn plan_follows_from_the_costs_that_it_measured() {
    let cluster = Cluster::empty();
    let words = "plan --rate 1000000 --parties 2 --tx-size 16KiB --duration 2s --window 10000 \
                 --set engine.client_rate=500 --dir runs --json";
    let plan: Value = cluster.arma(words).succeeds().parse().unwrap();
    let number = |pointer| plan.pointer(pointer).unwrap().as_f64().unwrap();
    for cost in ["router_ns", "primary_ns", "secondary_ns", "assembler_ns", "decision_ns"] {
        assert!(plan["costs"][cost].as_f64() > Some(0.0), "{plan}");
    }
    let routers = (number("/costs/router_ns") / 1e3 / 0.7).ceil();
    assert_eq!(number("/needs/roles/0/cores"), routers);
    assert!(number("/needs/disk_bytes_per_s") >= 16_384e6 && number("/predicted_tps") > 0.0);
    assert!(plan["party_bounds"][0]["resource"].is_string());
    assert!(plan["notes"][0].as_str().unwrap().starts_with("This is a model"));
    assert!(cluster.files("runs").is_empty());
    for rate in ["max", "0"] {
        cluster.arma(&format!("plan --rate {rate}")).exits(2, &["must be a number"]);
    }
}
