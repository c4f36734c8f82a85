//! `submit`, `read` and `status`: their forms of input and output, and their messages.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Stdio;
use std::sync::mpsc;
use std::time::Duration;

use arma_client::{Client, Event, SubmitOptions};
use arma_wire::message::Submit;
use arma_wire::{BlockNumber, Message, PartyId, Refusal, SecretKey};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::caller::Caller;
use crate::cluster::{Cluster, lines};
use crate::process::{Finished, wait_until};

const ALONE: &str = "--parties 1 --shards 1";

fn submit(cluster: &Cluster, bytes: impl AsRef<[u8]>, flags: &str) -> Finished {
    fs::write(cluster.path("input"), bytes).unwrap();
    cluster.arma(&format!("submit net/client input --wait --timeout 100s {flags}"))
}

#[test]
fn a_file_from_windows_holds_the_same_transactions_as_a_clean_one() {
    let cluster = Cluster::init("--shards 1");
    let _up = cluster.up();
    let said = submit(&cluster, "\u{feff}één\r\n\r\n two\t\r\n  \r\néén\r\nthree", "").succeeds();
    assert_eq!(said, "4 transactions ordered; 1 was a repeat, which adds nothing to the ledger\n");
    let said = submit(&cluster, "één\n two\t\nthree\n", "").succeeds();
    assert_eq!(said, "3 transactions ordered; 3 were repeats, which add nothing to the ledger\n");
    assert_eq!(cluster.ledger(1, 3), ["één", " two\t", "three"]);

    submit(&cluster, "buy 1\rsell 2\r", "").fails_saying(&["line 1", "carriage return"]);
    assert_eq!(submit(&cluster, "", "").succeeds(), "0 transactions ordered; 0 were repeats\n");
    submit(&cluster, b"\xff\xfea\0\n\0", "").fails_saying(&["\"input\"", "UTF-16"]);
    cluster.arma("submit net/client absent").fails_saying(&["\"absent\"", "No such file"]);
    submit(&cluster, "a", "--to 9").exits(2, &["no party 9"]);
}

#[test]
fn a_bad_line_is_named_and_the_others_go_through() {
    let cluster = Cluster::init(ALONE);
    let (_party, network) = (cluster.start(1), cluster.network());
    let largest =
        "x".repeat(network.config().limits.transaction_size.bytes() - network.overhead_bytes());
    let input = format!("a\n\n{largest}y\n{largest}\n{}\nb\n", largest.repeat(5));
    let failed = submit(&cluster, input, "").fails_saying(&[
        "line 3 is refused: it is larger",
        "line 5 is refused",
        "2 lines were refused",
    ]);
    assert_eq!(failed.stdout, "3 transactions ordered; 0 were repeats\n");
    submit(&cluster, "63\nabc\n64\n", "--format hex").fails_saying(&["line 2 is refused", "hex"]);
    assert!(cluster.ledger(1, 5) == ["a", &largest, "b", "c", "d"]);
}

#[test]
fn any_bytes_come_back_and_none_can_forge_a_line() {
    let cluster = Cluster::init(ALONE);
    let _party = cluster.start(1);
    submit(&cluster, "610a220d62\n00FF\n", "--format hex").succeeds();
    let read = |flags| cluster.arma(&format!("read net/client {flags}")).succeeds();
    assert_eq!(read("--format hex"), "610a220d62\n00ff\n");
    assert_eq!(read(""), "a\\n\"\\rb\n\0\u{fffd}\n");
    let mut objects: Vec<Value> =
        read("--format json").lines().map(|line| line.parse().unwrap()).collect();
    for object in objects.iter_mut().filter_map(Value::as_object_mut) {
        assert!(
            ["time", "signer"]
                .iter()
                .all(|key| object.remove(*key).is_some_and(|it| it.is_string()))
        );
    }
    assert_eq!(objects[0], json!({"block": 1, "index": 0, "shard": 0, "payload": "a\n\"\rb"}));
    assert_eq!(objects[1], json!({"block": 1, "index": 1, "shard": 0, "hex": "00ff"}));
    submit(&cluster, "later", "").succeeds();
    assert_eq!(read("--from 2"), "later\n");
}

#[test]
fn a_line_from_a_slow_pipe_is_read_by_a_follower_which_ends_quietly_with_its_own_reader() {
    let cluster = Cluster::init(ALONE);
    let _party = cluster.start(1);
    let (submit, mut pipe) = cluster.submit_from_pipe("net/client");
    let mut command = cluster.command("read net/client --follow");
    let mut follower = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut followed = BufReader::new(follower.stdout.take().unwrap()).lines();
    for line in ["first", "second"] {
        writeln!(pipe, "{line}").unwrap();
        assert_eq!(followed.next().unwrap().unwrap(), line);
    }
    drop((pipe, followed));
    submit.finish().succeeds();
    let ended = follower.wait_with_output().unwrap();
    assert_eq!((ended.status.code(), ended.stderr), (Some(0), Vec::new()));
}

#[test]
fn bad_transactions_do_not_sink_the_others_in_their_frame() {
    let cluster = Cluster::init("--shards 1");
    let _up = cluster.up();
    let client = Client::open(cluster.path("net/client")).unwrap();
    let (network, stranger) = (client.network(), SecretKey::from_seed([7; 32]));
    let signed = |payload: &str| network.make_transaction(payload.as_bytes(), client.key());
    let falsely_signed = [signed("pay 1"), b"000".to_vec()].concat();
    let frame =
        [signed("a"), falsely_signed, network.make_transaction(b"x", &stranger), signed("b")];

    let (refusals, refused) = mpsc::channel();
    let listener = move |event: Event<'_>| {
        if let Event::Refused { ticket, reason, .. } = event {
            refusals.send((ticket, reason)).unwrap();
        }
    };
    let options = SubmitOptions::default().until_ordered(true);
    let mut submitter = client.submitter(options, listener).unwrap();
    (0..)
        .zip(&frame)
        .for_each(|(ticket, bytes)| submitter.submit_transaction(ticket, bytes).unwrap());
    assert_eq!(submitter.finish().unwrap().ordered, 2);
    assert!(refused.iter().eq([(1, Refusal::FalseSignature), (2, Refusal::UnknownClient)]));

    // The library never sends an oversized one.
    let oversized = signed(&"x".repeat(network.config().limits.transaction_size.bytes()));
    let mut router =
        Caller::dial(network, PartyId(1).router(0), Some(client.key())).greet(network, None);
    let submit = Submit { frame: 1, since: BlockNumber(0) };
    router.send(&Message::Submit(submit, [oversized, signed("c")].iter().collect()));
    let Some(Message::Answer(answer)) = router.receive() else { panic!("there is no answer") };
    assert_eq!(answer.refused, [(0, Refusal::Oversized)]);
    assert_eq!(cluster.ledger(2, 3), ["a", "b", "c"]);
}

#[test]
fn an_unknown_key_another_network_and_a_wrong_folder_are_each_named() {
    let cluster = Cluster::init(ALONE);
    let _party = cluster.start(1);
    cluster.arma(&format!("init other {ALONE} --base-port {}", cluster.base_port())).succeeds();
    submit(&cluster, "a", "--key other/client/client.key")
        .fails_saying(&["unknown client", "clients.keys"]);
    cluster.arma("submit other/client input").fails_saying(&["party 1", "another network"]);
    cluster.arma("read other/client").fails_saying(&["party 1", "another network"]);
    cluster.arma("status net").fails_saying(&["whole network", "net/client"]);
    cluster.arma("status net/party-1").fails_saying(&["client.key", "DIR/client"]);
}

#[test]
fn with_too_few_parties_status_says_which_and_submit_gives_up_saying_why() {
    let cluster = Cluster::init("");
    cluster.arma("status net/client").fails_saying(&["no party answers"]);
    cluster.arma("read net/client").fails_saying(&["cannot connect"]);
    let _parties = [1, 3].map(|party| cluster.start(party));
    wait_until("status shows two parties up", || {
        let status = cluster.status();
        status["parties"]
            .as_array()
            .unwrap()
            .iter()
            .map(|party| &party["up"])
            .eq(&[true, false, true, false])
    });
    let status = cluster.status();
    assert_eq!((&status["config"], &status["faults_tolerated"]), (&json!(0), &json!(1)));
    assert_eq!(status["shards"][1], json!({"id": 1, "term": 0, "primary": 2}));
    fs::write(cluster.path("input"), "a\n").unwrap();
    let phrases = ["1 transaction is not yet accepted by 3 of 4", "party 4: cannot connect"];
    cluster.arma("submit net/client input --timeout 2s").fails_saying(&phrases);
}

#[test]
fn killing_every_party_in_mid_submit_still_orders_each_line_once() {
    let cluster = Cluster::init("--unsigned");
    let (all, lines) = ([1, 2, 3, 4], lines("steady", 60_000));
    let mut parties = all.map(|party| cluster.start(party));
    let (submit, mut pipe) = cluster.submit_from_pipe("net/client");
    for (round, part) in lines.chunks(20_000).enumerate() {
        let (early, late) = part.split_at(1000);
        writeln!(pipe, "{}", early.join("\n")).unwrap();
        let ordered = || cluster.status()["parties"][0]["transactions"].as_u64();
        wait_until("ordering is under way", || ordered() > Some(20_000 * round as u64));
        writeln!(pipe, "{}", late.join("\n")).unwrap();
        drop(parties);
        parties = all.map(|party| cluster.start(party));
    }
    drop(pipe);
    assert!(submit.finish().succeeds().starts_with("60000 transactions ordered"));
    cluster.agreed_ledger(&all, &lines);
}

#[test]
fn a_submit_that_outruns_a_small_window_orders_each_line_once() {
    let cluster = Cluster::init("--unsigned --window 1000");
    let (_up, lines) = (cluster.up(), lines("hasty", 50_000));
    cluster.submit(&lines);
    cluster.agreed_ledger(&[1, 2, 3, 4], &lines);
}

#[test]
fn submit_needs_no_more_memory_for_a_file_several_times_its_bound() {
    let cluster = Cluster::init("--parties 1 --shards 1 --unsigned --plain-clients");
    let _party = cluster.start(1);
    let (submit, mut pipe) = cluster.submit_from_pipe("net/client");
    let (count, padding) = (60_000, "x".repeat(4000));
    (0..count).for_each(|at| pipe.write_all(format!("{at}{padding}\n").as_bytes()).unwrap());
    wait_until("all is ordered", || cluster.status()["parties"][0]["transactions"] == count);
    let status = fs::read_to_string(format!("/proc/{}/status", submit.pid().as_raw_nonzero()));
    let peak = status.unwrap().split("VmHWM:").nth(1).unwrap().to_owned();
    let peak_kib: u64 = peak.split_whitespace().next().unwrap().parse().unwrap();
    assert!(peak_kib < 140 << 10, "229 MiB of lines took {peak_kib} KiB");
    drop(pipe);
    assert!(submit.finish().succeeds().starts_with("60000 transactions ordered"));
}

#[test]
fn completions_name_every_command_and_each_help_has_an_example() {
    let cluster = Cluster::empty();
    let help = cluster.arma("--help").succeeds();
    let listed = help.split("Commands:\n").nth(1).unwrap().lines().take_while(|it| !it.is_empty());
    let commands = Vec::from_iter(listed.filter_map(|line| line.split_whitespace().next()));
    assert!(commands.contains(&"reconfigure"));
    for shell in ["bash", "zsh", "fish"] {
        let script = cluster.arma(&format!("completions {shell}")).succeeds();
        assert!(commands.iter().chain(&["add-party"]).all(|word| script.contains(word)), "{shell}");
    }
    for command in commands.iter().filter(|command| **command != "help") {
        assert!(
            cluster.arma(&format!("{command} --help")).succeeds().contains("Example"),
            "{command}"
        );
    }
}

#[test]
fn a_sender_outlasts_a_stranger_that_answers_for_a_router_during_an_outage() {
    let cluster = Cluster::init(ALONE);
    let party = cluster.start(1);
    let client = Client::open(cluster.path("net/client")).unwrap();
    let sender = client.sender(SubmitOptions::default().timeout(Duration::MAX)).unwrap();
    sender.send(b"before").unwrap().ordered().unwrap();
    party.stop();

    let address = &client.network().endpoint(PartyId(1).router(0)).unwrap().address;
    // The kernel closes a stopped process's rings, and their sockets, a moment later.
    let mut proxy = None;
    wait_until("the port is free", || {
        proxy = TcpListener::bind(address).ok();
        proxy.is_some()
    });
    let proxy = proxy.unwrap();
    proxy.set_nonblocking(true).unwrap();
    let (receipt, mut callers) = (sender.send(b"during").unwrap(), Vec::new());
    wait_until("the sender has tried three times", || {
        if let Ok((mut caller, _)) = proxy.accept() {
            let _ = caller.write_all(b"HTTP/1.1 502 Bad Gateway\r\n\r\n");
            callers.push(caller);
        }
        callers.len() == 3
    });
    drop((proxy, callers));
    let _party = cluster.start(1);
    assert!(receipt.ordered().unwrap().is_some());
}

#[test]
fn a_reader_catches_up_through_the_smallest_client_queue() {
    let cluster = Cluster::init("--parties 1 --shards 4 --unsigned --window 1000");
    cluster.edit("net/party-1/party.toml", |text| text + "[links]\nclient_queue = '1MiB'\n");
    let party = cluster.start(1);
    let lines = Vec::from_iter((0..60).map(|number| format!("{number:03}").repeat(80_000)));
    cluster.submit(&lines);
    cluster.agreed_ledger(&[1], &lines);
    party.signal(Signal::TERM);
    assert!(!party.finish().stderr.contains("client_queue"));
}
