//! Real parties beside one that is slow or lies, and what their operators are told.

mod mock;

use std::fs;
use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use self::mock::{Attack, Mock};
use crate::cluster::{Cluster, lines};
use crate::process::{Process, wait_until};

/// Lets the process run for `awake` of each `period`, for as long as `test` runs.
fn while_stuttering<T: Send>(
    party: &Process,
    [awake, period]: [u64; 2],
    test: impl FnOnce() -> T + Send,
) -> T {
    thread::scope(|scope| {
        let test = scope.spawn(test);
        while !test.is_finished() {
            party.signal(Signal::STOP);
            thread::sleep(Duration::from_millis(period - awake));
            party.signal(Signal::CONT);
            thread::sleep(Duration::from_millis(awake));
        }
        test.join().unwrap()
    })
}

#[track_caller]
fn wait_for_inspect(cluster: &Cluster, party: u16, text: &str) {
    wait_until(text, || cluster.arma(&format!("inspect net/party-{party}")).stdout.contains(text));
}

#[test]
fn a_primary_that_is_merely_slow_is_deposed_and_named() {
    let cluster = Cluster::init("--shards 1");
    // Neither its silence nor an overdue transaction may be what ends its term.
    for folder in ["party-1", "party-2", "party-3", "party-4", "client"] {
        cluster.edit(&format!("net/{folder}/network.toml"), |text| {
            text.replace(r#"unreachable = "250ms""#, "unreachable = '60s'")
                .replace(r#"complain = "500ms""#, "complain = '60s'")
        });
    }
    let parties = [1, 2, 3, 4].map(|party| cluster.start(party));
    let (submit, mut pipe) = cluster.submit_from_pipe("net/client");
    let mut sent = lines("before", 10);
    cluster.submit(&sent);
    while_stuttering(&parties[0], [50, 1000], || {
        let named = thread::scope(|scope| {
            let named = scope.spawn(|| cluster.wait_for_trouble("slow", &[1]));
            while !named.is_finished() {
                sent.push(format!("order {}", sent.len()));
                writeln!(pipe, "{}", sent.last().unwrap()).unwrap();
                thread::sleep(Duration::from_millis(50));
            }
            named.join().unwrap()
        });
        assert_eq!(named["can_order"], true);
    });
    drop(pipe);
    submit.finish().succeeds();
    cluster.agreed_ledger(&[1, 2, 3, 4], &sent);
}

#[test]
fn false_signatures_and_endless_fetches_stop_nothing_and_the_forger_is_named() {
    let cluster = Cluster::init("--shards 1");
    let _parties = [1, 2, 3].map(|party| cluster.start(party));
    let mut sent = lines("before", 2000);
    cluster.submit(&sent);
    for attack in [Attack::FalseVotes, Attack::FalseForwards, Attack::Fetches] {
        let role = if attack == Attack::FalseVotes { "consenter" } else { "router:0" };
        let counted = format!(r#"role="{role}",offender="4",offence="false-signature"}}"#);
        Mock::during(&cluster, &[attack], |mock| {
            wait_until("party 1 has met the attack", || {
                let new = lines(&format!("after {}", sent.len()), 20);
                cluster.submit(&new);
                sent.extend(new);
                match attack {
                    Attack::Fetches => mock.answers.load(Relaxed) > 10,
                    _ => crate::monitor::metrics_of(&cluster).contains(&counted),
                }
            });
        });
    }
    cluster.wait_for_trouble("false-signature", &[4]);
    wait_for_inspect(&cluster, 1, "Party 4 sent a false signature");
    cluster.agreed_ledger(&[1, 2, 3], &sent);
}

#[test]
fn two_values_leave_evidence_that_anyone_can_check() {
    let cluster = Cluster::init("");
    let parties = [1, 2, 3].map(|party| cluster.start(party));
    Mock::during(&cluster, &[Attack::TwoValues], |_| {
        cluster.wait_for_trouble("two-values", &[4]);
        wait_for_inspect(&cluster, 1, "Party 4 signed two values");
    });
    drop(parties);

    let file = "net/party-1/offences/party-4-two-values.txt";
    let check = |network: &str, flags| cluster.arma(&format!("evidence {network} {file} {flags}"));
    assert!(check("net/network.toml", "").succeeds().starts_with("Party 4 signed two precommits"));
    let evidence = cluster.text(file);
    cluster.edit(file, |text| format!("\u{feff}\r\n{}\r\n\r\n", text.trim_end()));
    let proven: Value = check("net/network.toml", "--json").succeeds().parse().unwrap();
    assert_eq!((&proven["party"], &proven["step"]), (&4.into(), &"precommit".into()));

    cluster.arma("init other").succeeds();
    check("other/network.toml", "").fails_saying(&["did not sign both"]);
    fs::write(cluster.path(file), &evidence[..evidence.len() - 9]).unwrap();
    check("net/network.toml", "").fails_saying(&["damaged"]);
}

/// Run it alone, in a release build: see `docs/testing.md`.
#[test]
#[ignore = "a benchmark"]
fn measure_the_harm() {
    let bench = |cluster: &Cluster, flags: &str| -> Value {
        let words = format!("bench --cluster net/client --json --duration 5s {flags}");
        cluster.arma(&words).succeeds().parse().unwrap()
    };
    let measure = |cluster: &Cluster| {
        let median_ms = bench(cluster, "--rate 100 --warmup 10s")["latency_ms"]["p50"].as_f64();
        let top_rate = bench(cluster, "--sessions --clients 4")["tps"].as_f64();
        let term = cluster.status()["shards"][0]["term"].as_u64();
        (median_ms.unwrap(), top_rate.unwrap(), term.unwrap())
    };
    let report = |name: &str, (ms, rate, term), (usual_ms, usual_rate, _): (f64, f64, u64)| {
        let (delay, share): (f64, f64) = (ms / usual_ms, 100.0 * rate / usual_rate);
        println!("{name}: {delay:.2} times {usual_ms:.1} ms, {share:.0}% of {usual_rate:.0} tx/s");
        term
    };
    let started = |count| {
        let cluster = Cluster::init("--shards 1");
        (Vec::from_iter((1..=count).map(|party| cluster.start(party))), cluster)
    };

    let (parties, cluster) = started(4);
    let usual = measure(&cluster);
    drop((parties, cluster));
    let (parties, cluster) = started(4);
    let found = while_stuttering(&parties[0], [20, 200], || measure(&cluster));
    assert_eq!(report("merely slow", found, usual), 1);
    drop((parties, cluster));

    let beside = |attacks: &[Attack]| {
        let (_parties, cluster) = started(3);
        cluster.submit(&lines("history", 100_000));
        Mock::during(&cluster, attacks, |_| measure(&cluster))
    };
    let usual = beside(&[]);
    for attack in [Attack::FalseVotes, Attack::FalseForwards, Attack::TwoValues, Attack::Fetches] {
        assert_eq!(report(&format!("{attack:?}"), beside(&[attack]), usual), 0);
    }
}
