//! `arma reconfigure`: its two forms, what it shows, and what it refuses.

use std::fs;

use crate::cluster::{Cluster, lines};
use crate::process::wait_until;

const SMALL: &str = "--window 100000";

/// Makes a party's keys in `net/party-N`, on ports that no first party has.
fn keygen(cluster: &Cluster, id: u16) {
    let place = format!("--id {id} --host 127.0.0.1 --base-port {}", cluster.base_port() + 100);
    cluster.arma(&format!("keygen party net/party-{id} {place}")).succeeds();
    let genesis = cluster.path(&format!("net/party-{id}/network.toml"));
    fs::copy(cluster.path("net/network.toml"), genesis).unwrap();
}

#[test]
fn organisations_add_a_party_by_passing_a_file_around() {
    let cluster = Cluster::init(SMALL);
    let _parties = [1, 2, 3, 4].map(|party| cluster.start(party));
    let lines = lines("history", 300);
    cluster.submit(&lines);
    keygen(&cluster, 9);
    cluster.arma("run net/party-9").fails_saying(&["arma reconfigure fetch"]);
    let run = |words: &str| cluster.arma(&format!("reconfigure {words}"));
    run("net/party-1 --include net/party-9").fails_saying(&["of 1 of the voting", "propose"]);

    let shown = run("propose net/client --include net/party-9/public.toml").succeeds();
    assert!(shown.contains("  + party 9\n") && shown.contains("N = 5, F = 1"), "{shown}");
    run("propose net/client --remove-party 1").fails_saying(&["never overwrites"]);
    run("propose net/client --set timeouts.vote=60ms --out rival.toml").succeeds();
    fs::copy(cluster.path("change.toml"), cluster.path("copy.toml")).unwrap();
    run("sign net/client change.toml").fails_saying(&["no admin key"]);
    for party in [1, 1, 2] {
        let said = run(&format!("sign net/party-{party} change.toml")).succeeds();
        assert!(said.starts_with(shown.split("Wrote").next().unwrap()), "{said}");
    }
    run("apply net/party-1 change.toml")
        .fails_saying(&["2 of the parties have signed", "those of 3"]);
    cluster.edit("copy.toml", |text| format!("\u{feff}{}", text.replace('\n', "\r\n")));
    run("sign net/client copy.toml --key net/party-3/keys/admin.key").succeeds();
    run("sign net rival.toml").succeeds();
    run("apply net/party-1 change.toml rival.toml").fails_saying(&["not the change"]);
    fs::write(cluster.path("edited.toml"), cluster.text("rival.toml").replace("60ms", "9s"))
        .unwrap();
    run("apply net/party-1 edited.toml").fails_saying(&["not for this change"]);

    assert!(run("apply net/client change.toml copy.toml").succeeds().contains("Applied: config 1"));
    run("apply net/party-2 change.toml copy.toml").fails_saying(&["applied before"]);
    run("apply net/party-2 rival.toml").fails_saying(&["propose it afresh"]);
    run("fetch net/party-9").succeeds();
    let _new = cluster.start(9);
    cluster.wait_for_voters(&[1, 2, 3, 4, 9]);
    cluster.agreed_ledger(&[1, 9], &lines);
}

#[test]
fn keys_rotate_nodes_come_and_move_and_a_failed_host_is_replaced() {
    let cluster = Cluster::init(SMALL);
    let mut parties = [1, 2, 3, 4].map(|party| Some(cluster.start(party)));
    cluster.copy_files("net/client", "sleeper");
    let mut all = lines("first", 100);
    cluster.submit(&all);

    let keys =
        || Vec::from_iter(cluster.files("net/party-1/keys").iter().map(|it| fs::read(it).unwrap()));
    let retired = keys();
    let half = cluster.arma("keygen update net/party-1 --rotate all --routers 2").succeeds();
    fs::write(cluster.path("half.toml"), half).unwrap();
    let moved =
        format!("--set party.2.assemblers.0.address=localhost:{}", cluster.base_port() + 90);
    let said = cluster.arma(&format!("reconfigure net --include half.toml {moved}")).succeeds();
    for line in [
        "~ party 1 consenter: key",
        "+ party 1 router:1",
        "- party 1 admin",
        "~ party 2 assembler:0: 127",
    ] {
        assert!(said.contains(line), "{said}");
    }
    let _router = cluster.start_with(1, "--only router:1");
    wait_until("the retired keys are erased", || {
        cluster.files("net/party-1/keys").len() == retired.len() + 1
    });
    assert!(keys().iter().all(|key| !retired.contains(key)));
    cluster.arma("reconfigure net --config net/network.toml").fails_saying(&["retired key"]);

    // With party 4 gone, each of the other three is needed, as a voter and as an admin.
    parties[3] = None;
    fs::remove_dir_all(cluster.path("net/party-4")).unwrap();
    let second = lines("second", 100);
    cluster.submit(&second);
    keygen(&cluster, 4);
    cluster.arma("reconfigure net --include net/party-4").succeeds();
    cluster.arma("reconfigure fetch net/party-4").succeeds();
    parties[3] = Some(cluster.start(4));
    cluster.wait_for_voters(&[1, 2, 3, 4]);

    parties[2] = None;
    let third = lines("third", 100);
    cluster.submit(&third);
    all.extend([second, third].concat());
    let order = cluster.agreed_ledger(&[1, 2, 4], &all);
    assert!(cluster.arma("read sleeper --party 2").succeeds().lines().eq(&order));
    // Its assembler has another host name now, and its ledger is still its batchers' logs.
    parties[1].take().unwrap().stop();
    cluster.arma("verify net/party-2").succeeds();
}

#[test]
fn limits_change_by_flag_or_by_file_and_clients_follow() {
    let cluster = Cluster::init("--parties 1 --shards 1");
    let _party = cluster.start(1);
    cluster.copy_files("net/client", "sleeper");
    fs::write(cluster.path("input"), "x".repeat(300 << 10)).unwrap();
    cluster.arma("submit sleeper input").fails_saying(&["larger"]);
    let said = cluster.arma("reconfigure net --set limits.transaction_size=512KiB").succeeds();
    assert!(said.contains("  ~ limits.transaction_size: 256KiB -> 512KiB\n"), "{said}");
    cluster.arma("submit sleeper input --wait").succeeds();

    let shown = cluster.arma("reconfigure show sleeper").succeeds();
    fs::write(cluster.path("next.toml"), shown.replace("512KiB", "1KiB")).unwrap();
    cluster.arma("reconfigure net --config next.toml").succeeds();
    cluster.arma("submit sleeper input").fails_saying(&["larger"]);
    assert_eq!(cluster.ledger(1, 1)[0].len(), 300 << 10);
    cluster.arma("bench --cluster sleeper --rate 200 --duration 1s").succeeds();
}

#[test]
fn a_change_that_times_out_keeps_its_new_keys_and_a_second_run_finishes_it() {
    let cluster = Cluster::init("--parties 2 --shards 1");
    let _first = cluster.start(1);
    let add = |flags: &str| cluster.arma(&format!("reconfigure net --add-party {flags}"));
    add("--timeout 500ms").fails_saying(&["too few live", "may yet be", "party 2: cannot connect"]);
    assert!(!cluster.path("net/party-3").exists());
    let _second = cluster.start(2);
    add("").succeeds();
    let _third = cluster.start(3);
    assert_eq!(cluster.wait_for_voters(&[1, 2, 3])["parties"].as_array().unwrap().len(), 3);
}

#[test]
fn what_cannot_change_is_refused_with_the_reason_and_nothing_is_written() {
    let cluster = Cluster::init("");
    let before = cluster.files("");
    for (flags, code, phrase) in [
        ("--set shards=3", 1, "shards must stay 2"),
        ("--set protocol.window=5", 1, "window must stay"),
        ("--set party.2.routers=[]", 1, "no router"),
        ("--set party.2.assemblers=[]", 1, "no assembler"),
        ("--set limits.batch_size=4MiB", 1, "like that already"),
        ("--set limits.batch_sise=1MiB", 2, "batch_sise"),
        ("--set party.8.consenter.address=a:1", 2, "no \"8\""),
        ("--set timeouts.vote=soon", 2, "timeouts.vote"),
        ("--remove-party 1,2,3,4 --add-party", 1, "no voting party"),
        ("--remove-party 5", 2, "no party 5"),
        ("--include net/client/client.key", 1, "a secret key"),
        ("--remove-party 4 --timeout 200ms", 1, "party 1: cannot connect"),
        ("--add-party --dry-run --host a,b", 2, "one --host for each"),
        ("", 2, "no flag asks"),
    ] {
        cluster.arma(&format!("reconfigure net {flags}")).exits(code, &[phrase]);
    }
    cluster.arma("reconfigure nowhere --add-party").fails_saying(&["nowhere/network.toml"]);
    assert_eq!(cluster.files(""), before);

    cluster
        .arma("reconfigure propose net --remove-party 4")
        .exits(0, &["lowers F from 1 to 0", "unknown"]);
    cluster.arma(&format!("init other --base-port {}", cluster.base_port())).succeeds();
    cluster.arma("reconfigure sign other change.toml").fails_saying(&["another network"]);
}

#[test]
fn a_party_whose_settings_no_longer_suit_the_config_warns_and_still_starts() {
    let cluster = Cluster::init("--parties 1 --window 1000");
    let file = |setting| format!("version = 1\nparty = 1\n{setting}\n");
    let mut ordered = Vec::new();
    for (setting, change, warning) in [
        ("engine.batch_delay = '300ms'", "timeouts.forward=200ms", "keep it below 200ms"),
        ("links.node_queue = '4MiB'", "limits.batch_size=8MiB", "make it at least 8MiB"),
    ] {
        cluster.edit("net/party-1/party.toml", |_| file(setting));
        let party = cluster.start(1);
        cluster.arma(&format!("reconfigure net --set {change} --yes")).succeeds();
        party.stop();

        let mut party = cluster.spawn("run net/party-1");
        party.wait_for_log(warning);
        ordered.push(change.to_owned());
        cluster.submit(&ordered);
        cluster.agreed_ledger(&[1], &ordered);
        assert!(cluster.arma("check net/party-1 --no-disk").stdout.contains(warning));
    }
    cluster.edit("net/party-1/party.toml", |_| file("links.node_queue = '1MiB'"));
    cluster.arma("run net/party-1").fails_saying(&["make it at least 8MiB"]);
}
