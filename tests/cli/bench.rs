//! `bench`: short, light runs, judged by their audits and never by their speed.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::process::{Process, wait_until};

/// Runs a benchmark that passes, and checks that it leaves nothing in its folder.
#[track_caller]
fn bench(cluster: &Cluster, flags: &str) -> Value {
    let report: Value =
        cluster.arma(&format!("bench --json --warmup 0s {flags}")).succeeds().parse().unwrap();
    assert!(
        report["accepted"].as_u64() > Some(0) && report["accepted"] == report["ordered"],
        "{report}"
    );
    assert_eq!([&report["lost"], &report["duplicated"]], [0, 0]);
    assert!(cluster.files("data").is_empty());
    report
}

/// The processes whose command line names this test's folder of data.
fn servers(cluster: &Cluster) -> usize {
    let data = cluster.path("data").display().to_string();
    let command_lines = fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("cmdline")).ok());
    command_lines.filter(|line| line.contains(&data) && line.contains("\0run\0")).count()
}

fn start_long_run(cluster: &Cluster) -> Process {
    let data = cluster.path("data");
    let bench = cluster.spawn(&format!("bench --rate 50 --duration 1h --dir {}", data.display()));
    wait_until("four parties run", || servers(cluster) == 4);
    bench
}

#[test]
fn an_open_loop_reports_every_promised_figure() {
    let report = bench(
        &Cluster::empty(),
        "--dir data --rate 200 --duration 3s --signed --keys 3 --tls-clients --shards 2",
    );
    let figures = [
        "/tps",
        "/latency_ms/p50",
        "/latency_ms/p99",
        "/latency_ms/p999",
        "/latency_ms/max",
        "/server_cpu_us_per_tx",
        "/peak_rss_mib",
        "/host/cpus",
    ];
    for figure in figures {
        assert!(report.pointer(figure).and_then(Value::as_f64) > Some(0.0), "{figure} in {report}");
    }
    assert!(report["disk_bytes_per_tx"].is_number() && report["term_changes"].is_number());
    assert_eq!(report["audited_parties"], json!([1, 2, 3, 4]));
    let settings = &report["settings"];
    assert_eq!([&settings["keys"], &settings["shards"], &settings["tx_size"]], [3, 2, 300]);
}

#[test]
fn scripted_faults_are_each_reported_and_lose_nothing() {
    let faults = "--fault kill:1@1s --fault start:1@2s --fault kill:all@3s --fault start:all@3s";
    let report = bench(&Cluster::empty(), &format!("--dir data --rate 200 --duration 5s {faults}"));
    let faults = report["faults"].as_array().unwrap();
    assert!(faults.iter().map(|fault| &fault["kind"]).eq(&["kill", "start", "kill-all", "start"]));
    assert!(faults[3]["ready_ms"].is_number() && faults[3]["caught_up_ms"].is_number(), "{report}");
}

#[test]
fn chaos_loses_and_repeats_nothing() {
    let report = bench(&Cluster::empty(), "--dir data --chaos --faults 3 --rate 200");
    assert_eq!(report["faults"].as_array().unwrap().len(), 3);
}

#[test]
fn a_closed_loop_of_a_files_lines_shares_a_running_network() {
    let cluster = Cluster::init("--parties 1 --unsigned");
    let _party = cluster.start(1);
    cluster.submit(&["earlier".to_owned()]);
    fs::write(cluster.path("input"), "buy\r\nsell\r\nbuy").unwrap();
    let report = bench(&cluster, "--cluster net/client --input input --in-flight 20 --duration 3s");
    let payloads = cluster.arma("read net/client --from 2 --format hex").succeeds();
    assert_eq!(report["ordered"], payloads.lines().count());
    assert!(payloads.lines().all(|line| ["627579", "73656c6c"].contains(&&line[16..])));
}

#[test]
fn an_interrupt_leaves_no_process_and_no_data() {
    let cluster = Cluster::empty();
    let bench = start_long_run(&cluster);
    bench.signal(Signal::INT);
    bench.finish().fails_saying(&["interrupted"]);
    assert_eq!((servers(&cluster), fs::read_dir(cluster.path("data")).unwrap().count()), (0, 0));
}

#[test]
fn no_party_outlives_a_killed_bench() {
    let cluster = Cluster::empty();
    drop(start_long_run(&cluster));
    wait_until("the parties are gone", || servers(&cluster) == 0);
}

#[test]
fn a_plan_that_cannot_work_is_refused_with_the_reason() {
    let cluster = Cluster::empty();
    let bench = |flags| cluster.arma(&format!("bench --dir data {flags}"));
    bench("--tx-size 7").exits(2, &["--tx-size must be 8 to"]);
    bench("--down 1,2").exits(2, &["more than 1 down"]);
    bench("--fault start:1@1s").exits(2, &["party 1 is running"]);
    bench("--fault kill:1@5s --duration 2s").exits(2, &["--duration"]);
    bench("--cluster net/client").exits(2, &["--dir"]);
    bench("--set engine.batch_sise=1MiB").fails_saying(&["batch_sise"]);
    assert_eq!(fs::read_dir(cluster.path("data")).unwrap().count(), 0);
}

#[test]
fn every_client_of_a_crowd_gets_true_receipts_through_a_surge_and_a_restart_of_all() {
    let flags = "--dir data --clients 20 --rate 100 --surge 1000@1s..2s --duration 5s \
                 --signed --tls-clients --shards 2 --fault kill:all@3s --fault start:all@3100ms";
    let report = bench(&Cluster::empty(), flags);
    let clients = &report["clients"];
    assert_eq!(
        [&clients["count"], &report["settings"]["keys"], &clients["wrong_receipts"]],
        [20, 20, 0]
    );
    assert_eq!(clients["receipts"], report["ordered"]);
    assert_eq!(
        report["p50_ms_per_second"].as_array().unwrap().len(),
        report["per_second"].as_array().unwrap().len()
    );
}

#[test]
fn a_crowd_loads_a_running_network_with_the_keys_in_its_folder() {
    let cluster = Cluster::init("--parties 1 --clients 3");
    let _party = cluster.start(1);
    let report = bench(&cluster, "--cluster net/client --clients 5 --rate 200 --duration 2s");
    assert_eq!([&report["clients"]["count"], &report["settings"]["keys"]], [5, 3]);
    assert!(report["notes"].to_string().contains("shared 3 of the folder's keys"), "{report}");
}
