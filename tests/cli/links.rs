//! What `arma run` lets in, what it keeps out, and where it runs.

mod configs;

use std::collections::BTreeMap;
use std::fs;

use arma_wire::message::{AskStatus, Progress, Read};
use arma_wire::{BlockNumber, Message, NodeId, PartyId, Role, SecretKey, ShardId};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};

use crate::caller::{Caller, hello};
use crate::cluster::{Cluster, lines};
use crate::process::Process;

const ONE: PartyId = PartyId(1);
const TWO: PartyId = PartyId(2);
const SUBMIT_KIND: u32 = 4;
const VOTE_KIND: u32 = 42;

fn key_in(cluster: &Cluster, file: &str) -> SecretKey {
    SecretKey::from_file(cluster.text(file).as_bytes()).unwrap()
}

fn client_key(cluster: &Cluster) -> SecretKey {
    key_in(cluster, "net/client/client.key")
}

fn node_key(cluster: &Cluster, node: NodeId) -> SecretKey {
    key_in(cluster, &format!("net/party-{}/keys/{}.key", node.party, node.role.file_name()))
}

fn prefix(kind: u32, head_bytes: u32, body_bytes: u32) -> Vec<u8> {
    [kind, head_bytes, body_bytes].map(u32::to_le_bytes).concat()
}

fn set_limits(cluster: &Cluster, limits: &str) {
    cluster
        .edit("net/party-1/party.toml", |_| format!("version = 1\nparty = 1\n[links]\n{limits}"));
}

/// Stops a process cleanly, and gives the totals that it logs.
#[track_caller]
fn totals(process: Process) -> BTreeMap<String, u64> {
    process.signal(Signal::TERM);
    let log = process.finish().exits(0, &["stopped: "]).stderr;
    let line = log.lines().rfind(|line| line.contains("stopped: ")).unwrap();
    let pairs = line.split(' ').filter_map(|pair| pair.split_once('='));
    pairs.map(|(name, count)| (name.to_owned(), count.parse().unwrap())).collect()
}

#[test]
fn impostors_are_refused_logged_and_counted() {
    let (cluster, other) = (Cluster::init(""), Cluster::init(""));
    let (network, mut party) = (cluster.network(), cluster.start(1));
    let (batcher, consenter) = (TWO.batcher(ShardId(0)), TWO.consenter());
    let claim = hello(&network, Some(consenter));
    let foreign_claim = hello(&other.network(), Some(consenter));
    let impostors = [
        (Some(SecretKey::from_seed([7; 32])), &claim, "is not listed", "unknown_key: 1"),
        (Some(node_key(&other, consenter)), &claim, "is not listed", "unknown_key: 2"),
        (Some(node_key(&other, consenter)), &foreign_claim, "another network", "other_network: 1"),
        (Some(client_key(&cluster)), &claim, "a client claims", "client_as_node: 1"),
        (None, &claim, "a client claims", "client_as_node: 2"),
        (Some(node_key(&cluster, batcher)), &claim, "batcher:0 claims", "node_as_another: 1"),
    ];
    for (key, hello, reason, count) in impostors {
        let mut caller = Caller::dial(&network, ONE.consenter(), key.as_ref());
        caller.send(hello);
        assert!(!caller.expect_goodbye(reason).transient);
        party.wait_for_log(&format!("({count} so far)"));
    }

    // A batcher that greets truthfully still cannot speak as a consenter.
    let key = node_key(&cluster, batcher);
    let mut caller =
        Caller::dial(&network, ONE.consenter(), Some(&key)).greet(&network, Some(batcher));
    caller.send(&Message::Progress(Progress::default()));
    caller.expect_goodbye("may not carry this Progress");

    let mut caller = Caller::dial(&network, ONE.router(0), None);
    caller.send(&hello(&network, None));
    caller.expect_goodbye("only over TLS");

    let refused: Vec<_> =
        totals(party).into_iter().filter(|it| it.0.starts_with("refused")).collect();
    let expected = [
        ("client_as_node", 2),
        ("forbidden_message", 1),
        ("node_as_another", 1),
        ("other_network", 1),
        ("plain_client", 1),
        ("unknown_key", 2),
    ];
    assert_eq!(refused, expected.map(|(cause, count)| (format!("refused_{cause}"), count)));
}

#[test]
fn broken_frames_on_every_listener_are_refused_and_ordering_goes_on() {
    let cluster = Cluster::init("");
    let (network, party) = (cluster.network(), cluster.start(1));
    let good = Message::AskStatus(AskStatus).to_frame().to_vec();
    let frames = [
        (prefix(VOTE_KIND, 0, 0), "not a well-formed"),
        ([prefix(SUBMIT_KIND, 16, 500), vec![0; 100]].concat(), "middle of a frame"),
        (prefix(SUBMIT_KIND, 1, u32::MAX), "claims 4294967296 bytes"),
        ([&[0xff][..], &good].concat(), "unknown kind"),
        ([prefix(SUBMIT_KIND, 17, 31), vec![0xa5; 48]].concat(), "not a well-formed"),
    ];
    let (client, peer) = (client_key(&cluster), node_key(&cluster, TWO.consenter()));
    let mut rounds = 0;
    for (node, _) in network.party(ONE).unwrap().nodes() {
        // A stranger, a node and, where there may be one, a client.
        let mut callers = vec![(None, None), (Some(&peer), Some(TWO.consenter()))];
        if matches!(node.role, Role::Router(_) | Role::Assembler(_)) {
            callers.push((Some(&client), None));
        }
        for (key, as_node) in callers {
            rounds += 1;
            for (bytes, reason) in &frames {
                let mut caller = Caller::dial(&network, node, key);
                if key.is_some() {
                    caller = caller.greet(&network, as_node);
                }
                assert!(caller.write(bytes));
                if *reason == "middle of a frame" {
                    caller.end_writing();
                }
                caller.expect_goodbye(reason);
            }
        }
        drop(Caller::dial(&network, node, None));
    }

    let _others = [2, 3].map(|party| cluster.start(party));
    let payloads = lines("after", 200);
    cluster.submit(&payloads);
    cluster.agreed_ledger(&[1, 2, 3], &payloads);
    let totals = totals(party);
    assert_eq!(totals["refused_oversized_frame"], rounds);
    assert_eq!(totals["refused_malformed_frame"], 3 * rounds);
    assert!(totals["refused_truncated_frame"] >= rounds);
    assert!(totals["log_writes"] > 0 && totals["log_syncs"] > 0 && totals["log_bytes"] > 0);
}

#[test]
fn a_thousand_idle_or_dribbling_connections_keep_nobody_out() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let cluster = Cluster::init("--plain-clients");
    // No timeout comes to the rescue.
    set_limits(
        &cluster,
        "pending_handshakes = 64\nhandshake_timeout = \"1h\"\nframe_timeout = \"1h\"",
    );
    let (network, party) = (cluster.network(), cluster.start(1));
    let targets = [ONE.router(0), ONE.batcher(ShardId(0)), ONE.consenter(), ONE.assembler(0)];
    let greeting = hello(&network, None).to_frame().to_vec();
    let mut crowd = Vec::new();
    for number in 0..800 {
        let mut caller = Caller::dial(&network, targets[number % 4], None);
        let start: [&[u8]; 3] = [&[], &greeting[..20], &[0x16, 3, 1, 0x20, 0, 1]];
        caller.write(start[number % 3]);
        crowd.push(caller);
    }
    // These get in, and between them claim three times the memory that there is for frames.
    for _ in 0..200 {
        let mut caller = Caller::dial(&network, ONE.router(0), None).greet(&network, None);
        caller.write(&[prefix(SUBMIT_KIND, 16, 1 << 20), vec![0; 10]].concat());
        crowd.push(caller);
    }

    // With party 4 down, nothing is accepted or ordered without party 1.
    let _others = [2, 3].map(|party| cluster.start(party));
    let payloads = lines("crowded", 2000);
    cluster.submit(&payloads);
    cluster.agreed_ledger(&[1, 2, 3], &payloads);
    let mut party = party;
    party.wait_for_log("still unfinished");
    let totals = totals(party);
    assert!(totals["refused_handshake_evicted"] >= 800 - 4 * 64, "{totals:?}");
    assert!(totals["refused_slow_frame"] > 0, "{totals:?}");
}

#[test]
fn a_greeting_or_a_frame_that_takes_too_long_loses_its_connection() {
    let cluster = Cluster::init("--parties 1 --plain-clients");
    set_limits(&cluster, "handshake_timeout = \"2s\"\nframe_timeout = \"300ms\"");
    let (network, _party) = (cluster.network(), cluster.start(1));
    let silent = Caller::dial(&network, ONE.consenter(), None);
    let mut slow = Caller::dial(&network, ONE.router(0), None).greet(&network, None);
    slow.write(&prefix(SUBMIT_KIND, 16, 100));
    assert!(slow.expect_goodbye("still unfinished").transient);
    assert!(silent.expect_goodbye("did not say who it is").transient);
}

#[test]
fn connections_are_limited_for_each_key_and_in_all() {
    let cluster = Cluster::init("--parties 1 --clients 2");
    set_limits(&cluster, "connections = 3\nconnections_per_client = 2");
    let (network, _party) = (cluster.network(), cluster.start(1));
    let (first, second) = (client_key(&cluster), key_in(&cluster, "net/client/client-2.key"));
    let dial = |key| Caller::dial(&network, ONE.router(0), Some(key));
    let is_refused = |key, setting| {
        let mut caller = dial(key);
        caller.send(&hello(&network, None));
        assert!(caller.expect_goodbye(setting).transient);
    };
    let [mut leaving, _staying] = [(); 2].map(|()| dial(&first).greet(&network, None));
    is_refused(&first, "links.connections_per_client ");
    let _third = dial(&second).greet(&network, None);
    is_refused(&second, "links.connections ");
    leaving.end_writing();
    assert_eq!(leaving.receive(), None);
    dial(&first).greet(&network, None);
}

#[test]
fn a_newer_link_from_a_node_replaces_its_older_one() {
    let cluster = Cluster::init("");
    let (network, _party) = (cluster.network(), cluster.start_with(1, "--only consenter"));
    let key = node_key(&cluster, TWO.consenter());
    let dial = || Caller::dial(&network, ONE.consenter(), Some(&key));
    let [mut older, _newer] = [(); 2].map(|()| dial().greet(&network, Some(TWO.consenter())));
    assert_eq!(older.receive(), None);
}

#[test]
fn a_client_that_does_not_read_is_disconnected_and_slows_nobody() {
    let cluster = Cluster::init("--parties 1 --unsigned");
    set_limits(&cluster, "frame_timeout = \"2s\"");
    let (network, mut party) = (cluster.network(), cluster.start(1));
    let key = client_key(&cluster);
    let mut reader = Caller::dial(&network, ONE.assembler(0), Some(&key)).greet(&network, None);
    reader.send(&Message::Read(Read { from: BlockNumber(1), follow: true, headers_only: false }));
    // More than the kernel's buffers hold.
    let payloads: Vec<_> = (0..200).map(|n| format!("{n} {}", "x".repeat(100_000))).collect();
    cluster.submit(&payloads);
    party.wait_for_log("(slow_reader: 1 so far)");
    cluster.agreed_ledger(&[1], &payloads);
}

#[test]
fn roles_in_processes_of_their_own_start_in_any_order_and_find_each_other_by_name() {
    let cluster = Cluster::init("--parties 1 --hosts localhost");
    let start = |role| cluster.start_with(1, &format!("--only {role}"));
    let [_router, _assembler, _first, second, _consenter] =
        ["router", "assembler:0", "batcher:0", "batcher:1", "consenter"].map(start);
    let mut payloads = lines("before", 300);
    cluster.submit(&payloads);
    drop(second);
    let _second = start("batcher:1");
    let more = lines("after", 300);
    cluster.submit(&more);
    payloads.extend(more);
    cluster.agreed_ledger(&[1], &payloads);
}

#[test]
fn a_port_or_a_data_folder_in_use_and_an_unknown_role_are_named() {
    let cluster = Cluster::init("--parties 1");
    let address = cluster.network().endpoint(ONE.consenter()).unwrap().address.clone();
    let _party = cluster.start_with(1, "--only consenter");
    cluster.arma("run net/party-1").fails_saying(&["data folder is in use", "data/consenter"]);
    cluster.edit("net/party-1/party.toml", |_| "version = 1\nparty = 1\ndata = \"other\"".into());
    cluster.arma("run net/party-1").fails_saying(&["port in use", "consenter", &address]);
    cluster.arma("run net/party-1 --only batcher:9").exits(2, &["no batcher:9"]);
}

#[test]
fn each_executor_is_pinned_where_the_map_says() {
    let cluster = Cluster::init("--parties 1");
    let allowed = arma_tuning::Topology::of_this_host().unwrap().allowed();
    let cpus: Vec<_> = allowed.iter().map(ToString::to_string).collect();
    let (low, high) = (&cpus[0], &cpus[cpus.len() - 1]);
    // On two CPUs or more, this crosses cores on every hop and gives the consenter a verifier.
    let pool = if low == high { low.clone() } else { format!("{low},{high}") };
    let map = format!(
        "routers = \"{low}\"\nshards = \"{high}\"\nconsensus = \"{pool}\"\nassemblers = \"{high}\""
    );
    cluster.edit("net/party-1/party.toml", |_| format!("version = 1\nparty = 1\n[cores]\n{map}"));
    let party = cluster.start(1);

    let mut pinned = BTreeMap::new();
    for task in fs::read_dir(format!("/proc/{}/task", party.pid().as_raw_nonzero())).unwrap() {
        let status = fs::read_to_string(task.unwrap().path().join("status")).unwrap();
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim();
        if let Some(cpu) = field("Name:").strip_prefix("arma-cpu") {
            let twin = pinned.insert(cpu.to_owned(), field("Cpus_allowed_list:").to_owned());
            assert_eq!(twin, None);
        }
    }
    assert_eq!(pinned, [low, high].map(|cpu| (cpu.clone(), cpu.clone())).into());
    assert!(party.log().contains(&format!("cpu {low}: router:0 ")), "{}", party.log());

    let payloads = lines("pinned", 500);
    cluster.submit(&payloads);
    cluster.agreed_ledger(&[1], &payloads);
}
