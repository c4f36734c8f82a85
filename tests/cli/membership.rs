//! Parties that come and go while the network runs.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use arma_client::{Client, Error, SubmitOptions};
use arma_party::folder::PartyFolder;
use arma_wire::message::Verdict;
use arma_wire::{ChangeError, ConfigNumber, Message, PartyId, Reconfiguration, SecretKey};

use crate::caller::Caller;
use crate::cluster::{Cluster, lines};
use crate::process::{Process, wait_until};

const SMALL: &str = "--window 100000";

fn start(cluster: &Cluster, parties: &[u16]) -> BTreeMap<u16, Process> {
    parties.iter().map(|party| (*party, cluster.start(*party))).collect()
}

#[test]
fn four_parties_become_five_seven_and_four_others_under_load_and_order_each_line_once() {
    // Seven parties that verify every signature are too much for a small, busy host.
    let cluster = Cluster::init(&format!("{SMALL} --unsigned"));
    let mut parties = start(&cluster, &[1, 2, 3, 4]);
    ["writer", "reader", "sleeper"].iter().for_each(|dir| cluster.copy_files("net/client", dir));
    let reader = Arc::new(cluster.spawn("read reader --follow"));
    let (submit, mut pipe) = cluster.submit_from_pipe("writer");
    let (stop, stopped) = mpsc::channel::<()>();
    let follower = reader.clone();
    let load = thread::spawn(move || {
        let mut sent = Vec::new();
        while stopped.recv_timeout(Duration::from_millis(10)) == Err(RecvTimeoutError::Timeout) {
            // A fixed rate would be an overload on a slow host.
            if sent.len() > follower.stdout().lines().count() + 300 {
                continue;
            }
            let some = lines(&format!("load {}", sent.len()), 10);
            pipe.write_all((some.join("\n") + "\n").as_bytes()).unwrap();
            sent.extend(some);
        }
        sent
    });
    // Gives F once these parties vote and the load is getting through.
    let faults_with = |voters: &[u16]| {
        let status = cluster.wait_for_voters(voters);
        let read = reader.stdout().lines().count();
        wait_until("ordering goes on", || reader.stdout().lines().count() > read + 400);
        status["faults_tolerated"].as_u64().unwrap()
    };
    assert_eq!(faults_with(&[1, 2, 3, 4]), 1);
    let primaries =
        Vec::from_iter([0, 1].map(|at| cluster.status()["shards"][at]["primary"].clone()));

    cluster.arma("reconfigure net --add-party").succeeds();
    assert_eq!(cluster.status()["parties"][4]["learner"], true);
    parties.extend(start(&cluster, &[5]));
    assert_eq!(faults_with(&[1, 2, 3, 4, 5]), 1);

    let said = cluster.arma("reconfigure net --add-party --add-party").succeeds();
    assert!(said.contains("once parties 6, 7 have caught up, N = 7, F = 2"), "{said}");
    parties.extend(start(&cluster, &[6, 7]));
    assert_eq!(faults_with(&[1, 2, 3, 4, 5, 6, 7]), 2);

    parties.retain(|party, _| ![4, 6].contains(party));
    assert_eq!(faults_with(&[1, 2, 3, 5, 7]), 2);
    let plan = "reconfigure net --remove-party 1,2,3";
    cluster.arma(&format!("{plan} --dry-run")).exits(0, &["too few live parties", "4, 6"]);
    parties.extend(start(&cluster, &[4, 6]));
    cluster.wait_for_voters(&[1, 2, 3, 4, 5, 6, 7]);

    let removal = cluster.arma(plan).exits(0, &["lowers F from 2 to 1"]);
    assert!(!removal.stderr.contains("too few") && removal.stdout.contains("  - party 2\n"));
    for party in [1, 2, 3] {
        let removed = format!("party {party} was removed");
        parties.remove(&party).unwrap().finish().exits(0, &[&removed]);
    }
    let last = [4, 5, 6, 7];
    assert_eq!(faults_with(&last), 1);
    assert!(primaries.iter().all(|primary| last.iter().all(|party| primary != party)));

    drop(stop);
    let sent = load.join().unwrap();
    assert!(
        submit.finish().succeeds().starts_with(&format!("{} transactions ordered", sent.len()))
    );
    let order = cluster.agreed_ledger(&last, &sent);
    wait_until("the follower has all", || reader.stdout().lines().count() >= order.len());
    assert!(reader.stdout().lines().eq(&order));
    assert!(cluster.arma("read sleeper --party 7").succeeds().lines().eq(&order));
    parties.into_values().for_each(Process::stop);
    for party in last {
        let said = cluster.arma(&format!("verify net/party-{party}")).succeeds();
        assert!(
            said.contains("blocks 1 to") && said.contains(&format!("transactions: {}", sent.len()))
        );
    }
}

#[test]
fn a_party_that_was_down_through_two_changes_catches_up_by_itself() {
    let cluster = Cluster::init(SMALL);
    let mut parties = start(&cluster, &[1, 2, 3, 4]);
    let (before, after) = (lines("before", 200), lines("after", 200));
    cluster.submit(&before);
    parties.remove(&4);
    cluster.arma("reconfigure net --add-party").succeeds();
    parties.extend(start(&cluster, &[5]));
    cluster.wait_for_voters(&[1, 2, 3, 5]);
    cluster.arma("reconfigure net --remove-party 1").succeeds();
    cluster.submit(&after);
    assert!(!cluster.path("net/party-4/configs").exists());

    parties.extend(start(&cluster, &[4]));
    assert_eq!(cluster.wait_for_voters(&[2, 3, 4, 5])["config"], 3);
    parties.remove(&2);
    let needing_its_vote = lines("needed", 50);
    cluster.submit(&needing_its_vote);
    cluster.agreed_ledger(&[3, 4, 5], &[before, after, needing_its_vote].concat());
}

#[test]
fn up_starts_and_loses_parties_and_clients_outlive_all_that_they_first_knew() {
    let cluster = Cluster::init("--parties 1 --shards 1");
    let (mut up, lines) = (cluster.up(), lines("handed over", 100));
    ["regular", "sleeper"].iter().for_each(|dir| cluster.copy_files("net/client", dir));
    cluster.submit(&lines);
    cluster.arma("reconfigure net --add-party").succeeds();
    cluster.wait_for_voters(&[1, 2]);
    cluster.arma("status regular").succeeds();
    cluster.arma("reconfigure net --remove-party 1").succeeds();
    up.wait_for_log("party 1 has left the network");
    up.stop();
    let mut up = cluster.up();
    up.wait_for_log("party 1 has left the network");

    let count_in = |dir: &str| cluster.arma(&format!("read {dir}")).succeeds().lines().count();
    assert_eq!(count_in("regular"), 100);
    cluster.arma("status sleeper").fails_saying(&["copy configs/"]);
    cluster.copy_files("net/party-2/configs", "sleeper/configs");
    let step = cluster.path("sleeper/configs/000002.step");
    std::fs::write(&step, "damaged").unwrap();
    assert_eq!(count_in("sleeper"), 100);
    assert!(std::fs::read(&step).unwrap().starts_with(b"arma-config-step"));

    // In the last config that is left to it, the one live party is a learner.
    std::fs::remove_file(step).unwrap();
    let sender = Client::open(cluster.path("sleeper")).unwrap().sender(SubmitOptions::default());
    assert!(sender.unwrap().send(b"found").unwrap().ordered().unwrap().is_some());
}

#[test]
fn routers_refuse_too_few_signatures_a_replay_and_a_stale_base_and_one_of_two_rivals_applies() {
    let cluster = Cluster::init(SMALL);
    let _up = cluster.up();
    let genesis = Arc::new(cluster.network());
    let admin = |party: u16| {
        let file = cluster.text(&format!("net/party-{party}/keys/admin.key"));
        SecretKey::from_file(file.as_bytes()).unwrap()
    };
    let signed = |batches_ahead, parties: &[u16]| {
        let mut change = Reconfiguration::new(&genesis, genesis.config().clone());
        change.config.protocol.batches_ahead = batches_ahead;
        parties.iter().for_each(|party| change.approve(&genesis, &admin(*party)));
        Message::Reconfigure(Arc::new(change))
    };
    let dial = |party| {
        Caller::dial(&genesis, PartyId(party).router(0), Some(&admin(1))).greet(&genesis, None)
    };
    let verdict_of = |router: &mut Caller| loop {
        if let Message::Verdict(verdict) = router.receive().unwrap() {
            break verdict;
        }
    };
    let mut routers = [dial(1), dial(2)];
    routers[0].send(&signed(5, &[1, 2]));
    let too_few = ChangeError::TooFewApprovals { signed: 2, needed: 3 };
    assert_eq!(verdict_of(&mut routers[0]), Verdict::Refused(too_few));

    let rivals = [signed(7, &[1, 2, 3]), signed(8, &[2, 3, 4])];
    routers.iter_mut().zip(&rivals).for_each(|(router, rival)| router.send(rival));
    let verdicts = routers.each_mut().map(verdict_of);
    let network = PartyFolder::load(&cluster.path("net/party-1")).unwrap().network().clone();
    let winner = usize::from(network.config().protocol.batches_ahead - 7);
    let (base, current) = (ConfigNumber(0), ConfigNumber(1));
    let [stale, replayed] =
        [ChangeError::StaleBase { base, current }, ChangeError::Replayed(current)]
            .map(Verdict::Refused);
    assert!(
        [Verdict::Applied(current), replayed.clone()].contains(&verdicts[winner]),
        "{verdicts:?}"
    );
    assert_eq!(verdicts[1 - winner], stale);

    for (rival, expected) in [(winner, replayed), (1 - winner, stale)] {
        routers[0].send(&rivals[rival]);
        assert_eq!(verdict_of(&mut routers[0]), expected);
    }
    cluster.submit(&lines("afterwards", 10));
    assert_eq!(cluster.status()["config"], 1);
}

#[test]
fn a_revoked_client_has_nothing_ordered_after_the_header_and_an_added_one_needs_only_the_genesis() {
    for flags in ["", "--plain-clients"] {
        let cluster = Cluster::init(&format!("{SMALL} {flags}"));
        let _up = cluster.up();
        cluster.arma("keygen client heir").succeeds();
        std::fs::copy(cluster.path("net/network.toml"), cluster.path("heir/network.toml")).unwrap();
        std::fs::write(cluster.path("input"), "the heir's\n").unwrap();
        cluster.arma("submit heir input").fails_saying(&["unknown client"]);

        let client = Client::open(cluster.path("net/client")).unwrap();
        let sender = client.sender(SubmitOptions::default()).unwrap();
        sender.send(b"first").unwrap().ordered().unwrap();
        let send = move |at: u64| sender.send(at.to_string().as_bytes())?.accepted();
        let load = thread::spawn(move || (0..).find_map(|at| send(at).err()).unwrap());
        let revoke = format!("--revoke-client {}", client.key().public());
        let said = cluster.arma(&format!("reconfigure net {revoke} --include heir")).succeeds();
        let error = load.join().unwrap();
        assert!(matches!(error, Error::UnknownClient(_) | Error::Refused(_)), "{error}");
        cluster.arma("submit net/client input").fails_saying(&["unknown client"]);

        cluster.arma("submit heir input --wait").succeeds();
        let block: u64 = said.rsplit(' ').next().unwrap().trim_end_matches(".\n").parse().unwrap();
        let later = cluster.arma(&format!("read heir --from {}", block + 1)).succeeds();
        assert_eq!(later, "the heir's\n");
    }
}
