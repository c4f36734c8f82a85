//! The tools around `bench`: each runs briefly, and is judged by what it gives, never by speed.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::cluster::Cluster;

#[track_caller]
fn json_of(cluster: &Cluster, words: &str) -> Value {
    cluster.arma(&format!("bench {words} --json")).succeeds().parse().unwrap()
}

#[track_caller]
fn each<'a>(list: &'a Value, key: &str) -> Vec<&'a Value> {
    list.as_array().unwrap().iter().map(|item| &item[key]).collect()
}

#[test]
fn the_ceiling_follows_from_its_steps_and_leaves_no_file() {
    let cluster = Cluster::empty();
    let ceiling = json_of(&cluster, "ceiling --parties 7 --signed --keys 2 --dir data");
    let number = |value: &Value| value.as_f64().unwrap();
    assert_eq!(each(&ceiling["steps"], "times"), [14, 6, 7, 13, 7, 8, 7, 7]);
    let total_ns: f64 = each(&ceiling["steps"], "total_ns").into_iter().map(number).sum();
    let cpu_tps = number(&ceiling["host"]["cpus"]) * 1e9 / total_ns;
    let disk_tps = number(&ceiling["disk_bytes_per_s"]) / (7.0 * 300.0);
    let ratio = number(&ceiling["ceiling_tps"]) / cpu_tps.min(disk_tps);
    assert!((ratio - 1.0).abs() < 1e-9, "{ceiling}");
    assert!(cluster.files("data").is_empty());
}

#[test]
fn every_role_is_timed_and_consensus_bytes_ignore_the_size_of_a_batch() {
    let roles =
        json_of(&Cluster::empty(), "roles --window 10000 --volume 256KiB --runs 2 --keys 2");
    let names = ["router-signed", "router", "primary", "secondary", "assembler", "consenter"];
    assert_eq!(each(&roles["roles"], "role"), names);
    assert_eq!(each(&roles["roles"], "count")[..5], [(256 << 10) / 304; 5]);
    assert!(each(&roles["roles"], "ns").iter().all(|ns| ns["min"].as_f64() > Some(0.0)));
    let bytes = |at: usize, key| roles["consensus_bytes"][at][key].as_u64().unwrap();
    assert!(bytes(1, "batch_bytes") > 1000 * bytes(0, "batch_bytes"));
    let [small, large] = [0, 1].map(|at| bytes(at, "bytes_per_batch"));
    assert!(small.abs_diff(large) < small / 20, "{roles}");
    assert!(roles["two_cores"]["ratio"]["count"] == 2 || roles["host"]["cpus"] == 1, "{roles}");
}

#[test]
fn a_sweep_writes_every_file_and_never_overwrites_another() {
    let cluster = Cluster::empty();
    // The limit keeps the closed loop light.
    let words = "sweep --parties 1 --tx-size 16KiB --points 1 --warmup 0s --duration 2s \
                 --set engine.client_rate=200 --dir data --out out";
    let sweep = json_of(&cluster, words);
    assert_eq!(sweep, cluster.text("out/sweep.json").parse::<Value>().unwrap());
    let points = &sweep["curves"][0]["points"];
    assert!(sweep["passed"] == true && each(points, "passed").len() >= 2, "{sweep}");
    assert_eq!(cluster.text("out/sweep.csv").lines().count(), 1 + each(points, "tps").len());
    for log in each(points, "latency_log") {
        assert!(cluster.text(&format!("out/{}", log.as_str().unwrap())).contains(",HISTF"));
    }
    assert!(cluster.text("out/report.html").contains(&cluster.text("out/latency-16384.svg")));
    assert!(cluster.files("data").is_empty());
    cluster.arma(&format!("bench {words}")).exits(2, &["holds a sweep already"]);
}

#[test]
fn repeated_runs_give_the_median_one_and_can_be_compared() {
    let cluster = Cluster::empty();
    let mut result =
        json_of(&cluster, "--runs 2 --parties 1 --rate 100 --warmup 0s --duration 2s --dir data");
    fs::write(cluster.path("a.json"), result.to_string()).unwrap();
    let runs = result.as_object_mut().unwrap().remove("runs").unwrap();
    let p50 = |run: &Value| run["latency_ms"]["p50"].as_f64().unwrap();
    assert!(runs[0] == result || runs[1] == result);
    assert_eq!(p50(&result), p50(&runs[0]).min(p50(&runs[1])));

    result["latency_ms"]["p50"] = json!(2.0 * p50(&result));
    result["settings"]["parties"] = json!(4);
    fs::write(cluster.path("b.json"), result.to_string()).unwrap();
    let warning = "settings.parties differs: 1 in A, 4 in B";
    let table = cluster.arma("bench compare a.json b.json").exits(0, &[warning]).stdout;
    assert!(table.lines().any(|row| row.contains("p50") && row.contains("  2.00 (")), "{table}");
}

#[test]
fn two_benchmarks_start_together_and_each_audits_its_own() {
    let cluster = Cluster::init("--parties 1 --unsigned");
    let _party = cluster.start(1);
    let start_s = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() + 6;
    let flags = format!("--cluster net/client --start-at {start_s} --warmup 0s --duration 3s");
    let both = [100, 300].map(|rate| cluster.spawn(&format!("bench {flags} --rate {rate} --json")));
    let reports = both.map(|bench| bench.finish().succeeds().parse::<Value>().unwrap());
    for report in &reports {
        assert!(report["began_at_s"].as_f64() >= Some(start_s as f64), "{report}");
        assert!(report["foreign"].as_u64() > Some(0) && report["accepted"] == report["ordered"]);
        for thread in ["generator", "submitter", "reader"] {
            assert!(report["generator"]["threads"][thread]["busy"].is_number(), "{report}");
        }
    }
    let ordered: u64 = reports.iter().map(|report| report["ordered"].as_u64().unwrap()).sum();
    assert_eq!(
        cluster.arma("read net/client --format hex").succeeds().lines().count() as u64,
        ordered
    );
}

#[test]
fn what_cannot_work_is_refused_before_anything_is_measured() {
    let cluster = Cluster::empty();
    let bench = |words| cluster.arma(&format!("bench {words}"));
    bench("sweep --tx-size 300,1MiB").exits(2, &["--tx-size must be"]);
    bench("sweep --paper --parties 7").exits(2, &["--paper"]);
    bench("ceiling --signed --tx-size 50").exits(2, &["--tx-size must be 80 to"]);
    bench("roles --volume 1").exits(2, &["--volume must be"]);
    bench("--cluster net/client --start-at 2020-01-01T00:00:00Z").exits(2, &["passed"]);
    bench("--start-at 99999999999").exits(2, &["only with --cluster"]);
    bench("--cluster net/client --start-at noon").exits(2, &["seconds since 1970"]);
    assert!(cluster.files(".").is_empty());
    fs::write(cluster.path("a.json"), "{}").unwrap();
    bench("compare a.json a.json").fails_saying(&["a.json", "no `tps`"]);
}
