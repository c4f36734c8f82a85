//! Backups of running parties, and the way back when many parties were restored.

use std::io::Write;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fs, thread};

use arma_client::SubmitOptions;
use arma_client::{Client, Error, ReadOptions};

use crate::cluster::{Cluster, lines};
use crate::process::{Process, wait_until};

fn start_all(cluster: &Cluster) -> [Process; 4] {
    [1, 2, 3, 4].map(|party| cluster.start(party))
}

fn back_up(cluster: &Cluster, party: u16) {
    cluster.arma(&format!("backup net/party-{party} backup-{party}")).succeeds();
}

fn restore(cluster: &Cluster, party: u16) {
    cluster.copy_over(&format!("backup-{party}"), &format!("net/party-{party}"));
}

/// Runs `work` while a client keeps submitting. Gives all that it submitted.
fn under_load(cluster: &Cluster, work: impl FnOnce()) -> Vec<String> {
    let (submit, mut pipe) = cluster.submit_from_pipe("net/client");
    let is_done = AtomicBool::new(false);
    let sent = std::thread::scope(|scope| {
        let feeder = scope.spawn(|| {
            let mut sent = Vec::new();
            while !is_done.load(Relaxed) && sent.len() < 200_000 {
                let more = lines(&format!("load {}", sent.len()), 10);
                writeln!(pipe, "{}", more.join("\n")).unwrap();
                sent.extend(more);
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
            sent
        });
        cluster.ledger(1, 100);
        work();
        is_done.store(true, Relaxed);
        feeder.join().unwrap()
    });
    drop(pipe);
    submit.finish().succeeds();
    sent
}

#[test]
fn one_party_comes_back_from_a_backup_that_was_taken_under_load() {
    let cluster = Cluster::init("");
    cluster.edit("net/party-1/party.toml", |text| text + "[disks]\nshard.1 = '../../other-disk'\n");
    let [first, second, _third, _fourth] = start_all(&cluster);
    let mut sent = under_load(&cluster, || back_up(&cluster, 1));
    cluster.arma("backup net/party-1 backup-1").fails_saying(&["exists already"]);
    cluster
        .arma("backup net/party-1 net/party-1/copy")
        .fails_saying(&["within the party's folder"]);
    assert!(cluster.arma("verify backup-1").succeeds().contains("blocks 1 to"));

    drop(first);
    fs::remove_dir_all(cluster.path("other-disk")).unwrap();
    restore(&cluster, 1);
    let _first = cluster.start(1);
    cluster.wait_for_voters(&[1, 2, 3, 4]);
    second.stop();
    cluster.submit(&lines("after", 50));
    sent.extend(lines("after", 50));
    cluster.agreed_ledger(&[1, 3], &sent);
}

#[test]
fn all_parties_come_back_from_backups_and_readers_that_saw_more_notice() {
    let cluster = Cluster::init("");
    let parties = start_all(&cluster);
    let sent = under_load(&cluster, || (1..=4).for_each(|party| back_up(&cluster, party)));
    (0..5).for_each(|round| cluster.submit(&lines(&format!("lost {round}"), 5)));
    let before = cluster.ledger(1, sent.len() + 25);
    let client = Client::open(cluster.path("net/client")).unwrap();
    let bookmarks = Vec::from_iter(
        client.reader(ReadOptions::default()).unwrap().map(|it| it.unwrap().bookmark()),
    );
    let follower = cluster.spawn("read net/client --follow");
    wait_until("the follower has all", || follower.stdout().lines().count() == before.len());
    drop(parties);

    (1..=4).for_each(|party| restore(&cluster, party));
    let parties = start_all(&cluster);
    assert_eq!(cluster.wait_for_trouble("needs-recovery", &[1, 2, 3, 4])["can_order"], false);
    assert!(cluster.arma("status net/client").succeeds().contains("arma recover"));
    cluster.arma("recover net/party-1").fails_saying(&["in use"]);
    drop(parties);

    let ends = [1, 2, 3, 4].map(|party| {
        let said = cluster.arma(&format!("recover net/party-{party}")).succeeds();
        said.split("ends at block ")
            .nth(1)
            .unwrap()
            .split('.')
            .next()
            .unwrap()
            .parse::<usize>()
            .unwrap()
    });
    let three = [1, 2, 3].map(|party| cluster.start(party));
    cluster.wait_for_trouble("recovering", &[4]);
    drop(three);
    let parties = start_all(&cluster);
    cluster.wait_for_voters(&[1, 2, 3, 4]);
    follower.finish().fails_saying(&["no longer in the ledger"]);

    // What is sent again is ordered once, whether or not it was lost.
    cluster.submit(&before);
    let after_last =
        || client.reader(ReadOptions::default().after(*bookmarks.last().unwrap())).unwrap().next();
    assert!(matches!(after_last(), Some(Err(Error::Diverged(_)))));
    cluster.agreed_ledger(&[1, 2, 3, 4], &before);
    let kept = bookmarks[ends.into_iter().max().unwrap() - 1];
    assert!(
        client
            .reader(ReadOptions::default().after(kept.to_string().parse().unwrap()))
            .unwrap()
            .next()
            .unwrap()
            .is_ok()
    );

    let mut round = 0;
    wait_until("the new history is the longer one", || {
        round += 1;
        cluster.submit(&lines(&format!("new {round}"), 1));
        cluster.status()["parties"]
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it["height"].as_u64() > Some(bookmarks.len() as u64))
    });
    assert!(matches!(after_last(), Some(Err(Error::Diverged(_)))));
    parties.into_iter().for_each(Process::stop);
    (1..=4).for_each(|party| drop(cluster.arma(&format!("verify net/party-{party}")).succeeds()));
}

#[test]
fn one_surviving_ledger_is_enough_and_keeps_its_sessions() {
    let cluster = Cluster::init("");
    cluster.edit("net/party-2/party.toml", |text| text + "[engine]\nshare_logs = false\n");
    let parties = start_all(&cluster);
    let all = lines("in order", 300);
    let submit = |count: usize| {
        fs::write(cluster.path("input"), all[..count].join("\n")).unwrap();
        cluster.arma("submit net/client input --session desk --resume --timeout 100s").succeeds();
    };
    submit(100);
    back_up(&cluster, 2);
    submit(200);
    cluster.ledger(3, 200);
    drop(parties);

    fs::remove_dir_all(cluster.path("net/party-1/data")).unwrap();
    restore(&cluster, 2);
    cluster.arma("recover net/party-1 --without 3,4").fails_saying(&["ordering takes 3"]);
    cluster.arma("recover net/party-1 --without 9").exits(2, &["party 9"]);
    let _parties = [1, 2, 3].map(|party| {
        cluster.arma(&format!("recover net/party-{party} --without 4")).succeeds();
        cluster.start(party)
    });
    for party in [1, 2, 3] {
        assert_eq!(cluster.ledger(party, 200), all[..200]);
    }
    submit(300);
    assert_eq!(cluster.ledger(1, 300), all);
}

#[test]
fn a_lone_party_comes_back_from_its_backup() {
    let cluster = Cluster::init("--parties 1");
    let party = cluster.start(1);
    cluster.submit(&lines("kept", 20));
    cluster.ledger(1, 20);
    back_up(&cluster, 1);
    drop(party);
    restore(&cluster, 1);
    cluster.arma("run net/party-1").fails_saying(&["arma recover"]);
    cluster.arma("recover net/party-1").succeeds();
    let _party = cluster.start(1);
    cluster.submit(&lines("kept", 30));
    cluster.agreed_ledger(&[1], &lines("kept", 30));
}

#[test]
fn a_session_that_lost_payloads_times_out_although_another_goes_on() {
    let cluster = Cluster::init("--parties 1");
    let party = cluster.start(1);
    let options = SubmitOptions::default().timeout(Duration::from_secs(15));
    let sessions = Client::open(cluster.path("net/client")).unwrap().sessions(options).unwrap();
    let [harmed, spared] = ["harmed", "spared"].map(|name| sessions.open(name).unwrap());
    cluster.submit(&lines("kept", 1));
    cluster.ledger(1, 1);
    back_up(&cluster, 1);
    harmed.send(b"lost").unwrap().ordered().unwrap();
    drop(party);
    restore(&cluster, 1);
    cluster.arma("recover net/party-1").succeeds();
    let _party = cluster.start(1);

    let stuck = harmed.send(b"next").unwrap();
    thread::scope(|scope| {
        let stuck = scope.spawn(|| stuck.ordered());
        wait_until("it gives up", || {
            spared.send(b"on").unwrap().ordered().is_ok() && stuck.is_finished()
        });
        assert!(stuck.join().unwrap().unwrap_err().to_string().contains("open the session again"));
    });
    spared.send(b"still on").unwrap().ordered().unwrap();
}
