//! `arma up` and its children.

use std::fs;
use std::net::TcpListener;

use rustix::process::{Pid, Signal, kill_process};

use crate::cluster::{Cluster, lines};
use crate::process::{Process, wait_until};

/// By party.
fn children(log: &str) -> Vec<Pid> {
    let numbers = log.lines().filter_map(|line| line.split_once("started as process "));
    numbers.map(|(_, number)| Pid::from_raw(number.parse().unwrap()).unwrap()).collect()
}

/// An orphan stays a zombie for as long as nobody collects it.
fn is_alive(pid: &Pid) -> bool {
    let status = fs::read_to_string(format!("/proc/{}/status", pid.as_raw_nonzero()));
    status.is_ok_and(|status| !status.contains("(zombie)"))
}

#[test]
fn ctrl_c_stops_every_party_cleanly_at_any_log_level() {
    let cluster = Cluster::init("");
    let mut command = cluster.command("up net");
    command.env("ARMA_LOG", "off");
    let mut up = Process::spawn(command);
    up.wait_for_log("all parties are ready");
    let children = children(&up.log());
    assert!(children.len() == 4 && children.iter().all(is_alive));

    kill_process(children[0], Signal::STOP).unwrap();
    up.signal(Signal::INT);
    let log = up.finish().exits(0, &[]).stderr;
    assert!(!children.iter().any(is_alive));
    for prefix in (1..=4).map(|party| format!("party {party} | ")) {
        assert!(log.lines().any(|line| line.starts_with(&prefix) && line.contains("stopped")));
    }
}

#[test]
fn no_party_outlives_a_killed_up() {
    let cluster = Cluster::init("--parties 2");
    let up = cluster.up();
    let children = children(&up.log());
    assert!(children.len() == 2 && children.iter().all(is_alive));
    up.signal(Signal::KILL);
    wait_until("the parties are gone", || !children.iter().any(is_alive));
}

#[test]
fn the_others_go_on_when_a_party_dies_and_up_fails_when_none_is_left() {
    let cluster = Cluster::init("");
    let mut up = cluster.up();
    let children = children(&up.log());
    kill_process(children[0], Signal::KILL).unwrap();
    up.wait_for_log("party 1 has ended");
    let lines = lines("three left", 200);
    cluster.submit(&lines);
    let _back = cluster.start(1);
    cluster.agreed_ledger(&[1, 2, 3, 4], &lines);

    children[1..].iter().for_each(|child| kill_process(*child, Signal::KILL).unwrap());
    up.finish().fails_saying(&["no party is left"]);
}

#[test]
fn a_party_that_cannot_start_is_named_and_the_others_are_stopped() {
    let cluster = Cluster::init("");
    let address = cluster.network().config().parties[2].consenter.address.clone();
    let _taken = TcpListener::bind(&address).unwrap();
    let failure = "error: party 3 could not start, so all are stopped: port in use";
    let log = cluster.arma("up net").fails_saying(&[failure, &address]).stderr;
    assert!(!log.contains("all parties are ready"));
    assert!(!children(&log).iter().any(is_alive));
}

#[test]
fn a_folder_that_is_not_one_network_starts_nothing() {
    let cluster = Cluster::init("");
    cluster.arma("up nowhere").fails_saying(&["nowhere holds no network", "arma init"]);
    cluster.arma("up net/party-1").fails_saying(&["arma run net/party-1"]);
    cluster.edit("net/party-2/network.toml", |text| text.replace("2000000", "1000000"));
    let log = cluster.arma("up net").fails_saying(&["net/party-2 differs"]).stderr;
    assert!(children(&log).is_empty());
}
