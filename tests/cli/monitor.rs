//! What a running party serves to Prometheus, to probes and to `arma top`.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use serde_json::Value;

use crate::cluster::{Cluster, lines};
use crate::process::{Process, wait_until};

const PARTY_FILE: &str = "net/party-1/party.toml";

/// Of party 1's process whose first role is this.
fn address(cluster: &Cluster, role: &str) -> SocketAddr {
    let file = cluster.text(&format!("net/party-1/data/monitor/{role}.json"));
    file.parse::<Value>().unwrap()[0]["targets"][0].as_str().unwrap().parse().unwrap()
}

/// The status and the body.
fn ask(address: SocketAddr, request: &[u8]) -> (u16, String) {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(request).unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

fn get(address: SocketAddr, path: &str) -> (u16, String) {
    ask(address, format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes())
}

/// Of party 1, when it runs as one process.
pub(crate) fn metrics_of(cluster: &Cluster) -> String {
    get(address(cluster, "router-0"), "/metrics").1
}

/// The sum of the samples whose line starts with `name` and holds `label`.
fn total(page: &str, name: &str, label: &str) -> f64 {
    let samples = page.lines().filter(|line| line.starts_with(name) && line.contains(label));
    samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

fn metrics_named_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let histogram = |name: &'_ str| {
        ["arma_log_sync_", "arma_stage_"].into_iter().find(|it| name.starts_with(it))
    };
    words
        .filter(|word| word.starts_with("arma_") && *word != "arma_roles")
        .map(|name| histogram(name).unwrap_or(name))
        .collect()
}

#[test]
fn the_metrics_count_what_was_ordered_and_are_those_that_the_manual_and_rules_name() {
    let cluster = Cluster::init("--parties 1");
    let archive = format!("[archive]\nurl = \"file://{}\"\n", cluster.path("cold").display());
    cluster.edit("net/party-1/party.toml", |text| text + &archive);
    let _party = cluster.start(1);
    let monitor = address(&cluster, "router-0");
    assert!(monitor.ip().is_loopback());
    cluster.submit(&lines("counted", 500));
    let mut page = String::new();
    wait_until("every role has counted all", || {
        page = get(monitor, "/metrics").1;
        let count = |role| total(&page, "arma_node_transactions_total", role);
        count("router") >= 500.0 && ["batcher", "consenter", "assembler"].map(count) == [500.0; 3]
    });
    for name in
        ["core_cpu_seconds", "node_busy_seconds", "log_sync_seconds_count", "core_log_bytes"]
    {
        assert!(total(&page, &format!("arma_{name}"), "cpu=") > 0.0, "{name}\n{page}");
    }

    let served = metrics_named_in(&page);
    assert_eq!(metrics_named_in(include_str!("../../docs/monitoring.md")), served);
    let dashboard = include_str!("../../deploy/grafana-dashboard.json");
    assert!(dashboard.parse::<Value>().unwrap()["panels"].is_array());
    for used in [dashboard, include_str!("../../deploy/alerts.yml")].map(metrics_named_in) {
        assert!(used.len() > 8 && used.is_subset(&served), "{:?}", used.difference(&served));
    }
}

#[test]
fn a_party_is_ready_only_with_a_quorum_and_healthy_without_one() {
    let cluster = Cluster::init("--parties 2 --shards 1");
    let _first = cluster.start(1);
    let monitor = address(&cluster, "router-0");
    let is_alone = || {
        let (status, why) = get(monitor, "/readyz");
        status == 503 && why.contains("consenter reaches 1 of 2 parties")
    };
    wait_until("it misses its quorum", is_alone);
    assert_eq!(get(monitor, "/healthz"), (200, "ok\n".to_owned()));
    let second = cluster.start(2);
    wait_until("it is ready", || get(monitor, "/readyz?verbose").0 == 200);
    drop(second);
    wait_until("it misses its quorum again", is_alone);
}

#[test]
fn each_process_of_a_party_has_a_port_and_top_joins_them() {
    let cluster = Cluster::init("--parties 1");
    let first = cluster.base_port() + 100;
    cluster.edit(PARTY_FILE, |text| text + &format!("[monitor]\nport = {first}\n"));
    cluster.arma("top net/party-1").fails_saying(&["not running", "arma run"]);
    let taken = TcpListener::bind(("127.0.0.1", first + 4)).unwrap();
    let refusal = ["party.toml, line", "monitor.port", &format!(":{}", first + 4)];
    cluster.arma("run net/party-1 --only assembler").fails_saying(&refusal);
    drop(taken);

    let start = |only| cluster.start_with(1, &format!("--only {only}"));
    let (_others, assembler) = (["router", "batcher,consenter"].map(start), start("assembler"));
    let ports = ["router-0", "batcher-0", "assembler-0"].map(|role| address(&cluster, role).port());
    assert_eq!(ports, [first, first + 1, first + 4]);
    cluster.submit(&lines("split", 10));
    let json = cluster.arma("top net/party-1 --interval 100ms --json").succeeds();
    let cores = json.parse::<Value>().unwrap()["cores"].as_array().unwrap().clone();
    let nodes = cores.iter().flat_map(|core| core["nodes"].as_array().unwrap());
    assert_eq!(nodes.count(), 5, "{json}");

    drop(assembler);
    let view = cluster.arma("top net/party-1 --interval 100ms").succeeds();
    assert!(view.contains("Not seen here: assembler:0") && view.contains("0 leads"), "{view}");
    assert!(view.lines().skip(2).all(|row| row.chars().count() <= 80), "{view}");
}

#[test]
fn idle_connections_and_bad_requests_keep_no_probe_out() {
    let cluster = Cluster::init("--parties 1");
    let _router = cluster.start_with(1, "--only router");
    let monitor = address(&cluster, "router-0");
    let mut idle = Vec::from_iter((0..100).map(|_| TcpStream::connect(monitor).unwrap()));
    assert_eq!(get(monitor, "/healthz").0, 200);
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);

    assert_eq!(get(monitor, "/../keys/router-0.key").0, 404);
    assert_eq!(ask(monitor, b"HEAD /metrics HTTP/1.0\r\n\r\n"), (200, String::new()));
    assert_eq!(ask(monitor, b"POST /metrics HTTP/1.1\r\n\r\n").0, 405);
    assert_eq!(ask(monitor, b"\x16\x03\x01\x02\x00").0, 400);
    assert_eq!(ask(monitor, format!("GET /{:a<8187}", "").as_bytes()).0, 431);
}

#[test]
fn json_logs_are_one_object_a_line_to_the_last_error_and_the_monitor_can_be_off() {
    let cluster = Cluster::init("--parties 1");
    cluster.edit(PARTY_FILE, |text| text + "[monitor]\nenabled = false\n");
    let run = |format| {
        let mut command = cluster.command("run net/party-1");
        command.env("ARMA_LOG_FORMAT", format);
        Process::spawn(command)
    };
    let mut party = run("json");
    party.wait_for_log("party 1 is ready");
    cluster.submit(&lines("unwatched", 10));
    cluster.arma("top net/party-1").fails_saying(&["monitor.enabled"]);
    assert!(!party.log().contains("http://"));

    let refusal = run("json").finish().fails_saying(&["in use"]).stderr;
    party.signal(rustix::process::Signal::TERM);
    for line in (party.finish().stderr + &refusal).lines() {
        let event: Value = line.parse().unwrap();
        assert!(
            ["timestamp", "level", "message"].iter().all(|key| event[key].is_string()),
            "{line}"
        );
    }
    run("xml").finish().exits(2, &["text or json"]);
}
