//! `arma keygen` and `arma genesis`: a network whose members share no secrets.

use std::fs;

use crate::cluster::{Cluster, lines};

fn keygen(cluster: &Cluster, dir: &str, id: u16, flags: &str) {
    let port = cluster.base_port() + 10 * id;
    let place = format!("--id {id} --host 127.0.0.1 --base-port {port}");
    cluster.arma(&format!("keygen party {dir} {place} {flags}")).succeeds();
}

#[test]
fn parties_that_made_their_own_keys_order_together() {
    let cluster = Cluster::empty();
    let ids = [2, 3, 7, 11];
    for id in ids {
        let flags = format!("--shards 3 --routers {}", 1 + id % 2);
        keygen(&cluster, &format!("net/party-{id}"), id, &flags);
    }
    cluster.arma("keygen client net/client").succeeds();
    cluster.arma("run net/party-2").fails_saying(&["network.toml", "arma genesis"]);

    let folders = ids.map(|id| format!("net/party-{id}"));
    let folders: Vec<&str> = folders.iter().map(String::as_str).chain(["net/client"]).collect();
    let halves: Vec<_> = folders.iter().map(|folder| format!("{folder}/public.toml")).collect();
    cluster.arma(&format!("genesis --out network.toml {}", halves.join(" "))).succeeds();
    for folder in folders {
        let copy = cluster.path(&format!("{folder}/network.toml"));
        fs::copy(cluster.path("network.toml"), copy).unwrap();
    }
    let (_up, lines) = (cluster.up(), lines("separate", 300));
    cluster.submit(&lines);
    cluster.agreed_ledger(&ids, &lines);
}

#[test]
fn public_halves_hold_no_secret_and_give_one_config_in_any_order() {
    let cluster = Cluster::empty();
    keygen(&cluster, "a", 1, "");
    keygen(&cluster, "b", 2, "");
    for client in ["c", "d"] {
        cluster.arma(&format!("keygen client {client}")).succeeds();
    }
    cluster.arma("genesis --out one.toml a/public.toml b/public.toml c d").succeeds();
    cluster.edit("b/public.toml", |text| format!("\u{feff}{}", text.replace('\n', "\r\n")));
    cluster.arma("genesis --out other.toml d b c a").succeeds();
    assert_eq!(cluster.text("one.toml"), cluster.text("other.toml"));

    let public = ["a/public.toml", "c/public.toml", "one.toml"].map(|f| cluster.text(f)).concat();
    for key in cluster.files("a/keys").into_iter().chain([cluster.path("c/client.key")]) {
        let secret = fs::read_to_string(key).unwrap();
        assert!(!public.contains(secret.split_whitespace().last().unwrap()));
    }
}

#[test]
fn halves_that_do_not_fit_together_are_refused_and_nothing_is_written() {
    let cluster = Cluster::empty();
    keygen(&cluster, "a", 1, "");
    keygen(&cluster, "twin", 1, "");
    keygen(&cluster, "wide", 2, "--shards 5");
    let same_port = format!("--host 127.0.0.1 --base-port {}", cluster.base_port() + 10);
    cluster.arma(&format!("keygen party near --id 3 {same_port}")).succeeds();
    cluster.arma("keygen client c").succeeds();
    let secret = cluster.text("c/client.key");
    for (files, phrase) in [
        ("a twin c", "party 1 is also in \"a\""),
        ("a wide c", "the same --shards"),
        ("a near c", "the same address"),
        ("a c c", "name each file once"),
        ("a", "arma keygen client"),
        ("c", "arma keygen party"),
        ("a c/client.key", "a secret key"),
        ("a/party.toml c", "public.toml"),
        ("a c absent.toml", "absent.toml"),
    ] {
        let refusal = cluster.arma(&format!("genesis {files}")).fails_saying(&[phrase]);
        assert!(!refusal.stderr.contains(secret.trim()));
        assert!(!cluster.path("network.toml").exists());
    }
}

#[test]
fn neither_keys_nor_a_config_are_ever_overwritten() {
    let cluster = Cluster::empty();
    keygen(&cluster, "a", 1, "");
    cluster.arma("keygen client c").succeeds();
    cluster.arma("genesis a c").succeeds();
    let contents =
        || ["a/keys/consenter.key", "c/client.key", "network.toml"].map(|f| cluster.text(f));
    let before = contents();
    for command in ["keygen party a --id 1 --host ::1", "keygen client c", "genesis a c --unsigned"]
    {
        cluster.arma(command).fails_saying(&["never overwrites"]);
    }
    assert_eq!(contents(), before);
}
