//! What format version 1 wrote and said, which every release must take as it is.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use arma_wire::BlockNumber;
use arma_wire::archive::Archivable;
use arma_wire::frame::{Decoder, Limit};
use arma_wire::message::Hello;
use arma_wire::{Header, Message, Network, PartyId, SecretKey};

use crate::cluster::Cluster;
use crate::process::PATIENCE;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1");
const FIRST_PORT: u16 = 7100;

fn fixture(name: &str) -> String {
    fs::read_to_string(Path::new(FIXTURES).join(name)).unwrap()
}

/// A copy of a folder of fixtures. Only its `net` runs, so only that moves to the test's ports.
pub(crate) fn copy(folder: &str) -> Cluster {
    let (cluster, folder) = (Cluster::empty(), format!("{FIXTURES}/{folder}"));
    for file in cluster.files(&folder) {
        let copy = cluster.path(file.strip_prefix(&folder).unwrap().to_str().unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(&file, &copy).unwrap();
        fs::set_permissions(&copy, fs::Permissions::from_mode(0o600)).unwrap();
    }
    let moved = |text: String| {
        let mut parts = text.split("127.0.0.1:");
        let start = parts.next().unwrap().to_owned();
        parts.fold(start, |text, part| {
            let (port, rest) = part.split_once('"').unwrap();
            let port = port.parse::<u16>().unwrap() - FIRST_PORT + cluster.base_port();
            format!("{text}127.0.0.1:{port}\"{rest}")
        })
    };
    for file in cluster.files("net").iter().filter(|file| file.ends_with("network.toml")) {
        cluster.edit(file.to_str().unwrap(), moved);
    }
    cluster
}

/// The exchange's lines as their first word and the rest.
fn exchange() -> Vec<(String, String)> {
    let text = fixture("exchange.txt");
    let lines = text.lines().filter_map(|line| line.split_once(' ')).filter(|it| it.0 != "#");
    lines.map(|(mark, rest)| (mark.to_owned(), rest.to_owned())).collect()
}

fn read_frame(stream: &mut impl Read) -> Vec<u8> {
    let mut frame = vec![0; 12];
    stream.read_exact(&mut frame).unwrap();
    let lengths = frame[4..].as_chunks().0.iter().map(|len| u64::from(u32::from_le_bytes(*len)));
    stream.take(lengths.sum()).read_to_end(&mut frame).unwrap();
    frame
}

fn decode(mut frame: &[u8]) -> Message {
    let mut decoder = Decoder::new(Limit::CONFIGS);
    loop {
        if let Some(message) = decoder.message().unwrap() {
            return message;
        }
        assert!(!frame.is_empty());
        let count = frame.read(decoder.space()).unwrap();
        decoder.filled(count);
    }
}

/// Release 0.1.0 did not print it.
fn with_signer(ledger: &str, key: &SecretKey) -> String {
    let line = |line: &str| {
        let [block, index, shard, rest] = line.splitn(4, ',').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        format!("{block},{index},{shard},\"signer\":\"{}\",{rest}\n", key.public())
    };
    ledger.lines().map(line).collect()
}

#[test]
fn a_stored_network_takes_sessions_once_it_is_upgraded_and_an_old_reader_is_told_why_it_must_stop()
{
    let cluster = copy("");
    let up = cluster.up();
    fs::write(cluster.path("orders"), "a\na\n").unwrap();
    let submit = || cluster.arma("submit net/client orders --session s --resume");
    assert!(submit().stderr.contains("arma upgrade"));
    for _ in 0..2 {
        cluster.arma("upgrade net/party-3").succeeds();
    }
    crate::process::wait_until("sessions are on", || submit().stdout.contains("at number 2"));
    up.stop();
    cluster.arma("verify net/party-1").succeeds();
    let _up = cluster.up();
    assert!(submit().succeeds().contains("2 skipped"));

    let network = cluster.network();
    let mut stream =
        TcpStream::connect(&network.endpoint(PartyId(1).assembler(0)).unwrap().address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let hello =
        Hello { version: 1, network: network.id(), node: None, config: network.config_number() };
    let read = arma_wire::message::Read { from: BlockNumber(1), follow: true, headers_only: false };
    for message in [Message::Hello(hello), Message::Read(read)] {
        stream.write_all(&message.to_frame().to_vec()).unwrap();
    }
    let goodbye = loop {
        match decode(&read_frame(&mut stream)) {
            Message::Batch(batch) => assert!(!batch.has_runs()),
            Message::Goodbye(goodbye) => break goodbye,
            _ => {}
        }
    };
    assert!(!goodbye.transient && goodbye.reason.contains("holds sessions"), "{goodbye:?}");
}

#[test]
fn a_stored_network_verifies_runs_remembers_its_transactions_and_grows() {
    let cluster = copy("");
    let head = "9a3700104c1c968b5ee478690ede920996fe610b4411555588f530325b4fb5b5";
    for party in 1..=4 {
        assert!(cluster.arma(&format!("verify net/party-{party}")).succeeds().contains(head));
    }
    let (up, stored) = (cluster.up(), fixture("ledger.jsonl"));
    let key = SecretKey::from_file(cluster.text("net/client/client.key").as_bytes()).unwrap();
    let stored = with_signer(&stored, &key);
    assert_eq!(cluster.arma("read net/client --format json").succeeds(), stored);

    cluster.submit(&["buy 10".into(), "sell 4".into(), "later".into()]);
    let grown = cluster.arma("read net/client --format json").succeeds();
    let added = Vec::from_iter(grown.strip_prefix(&stored).unwrap().lines());
    assert!(matches!(added[..], [line] if line.contains("later")), "{added:?}");
    up.stop();
    cluster.arma("verify net/party-1").succeeds();
}

#[test]
fn a_recorded_client_gets_the_recorded_answers() {
    let cluster = copy("");
    let (_up, network) = (cluster.up(), cluster.network());
    cluster.wait_for_voters(&[1, 2, 3, 4]);
    let (mut stream, mut answers) = (None, 0);
    for (mark, rest) in exchange() {
        if mark == "dial" {
            let node =
                if rest == "router" { PartyId(1).router(0) } else { PartyId(1).assembler(0) };
            let dialled = TcpStream::connect(&network.endpoint(node).unwrap().address).unwrap();
            stream.insert(dialled).set_read_timeout(Some(PATIENCE)).unwrap();
            continue;
        }
        let (stream, frame) = (stream.as_mut().unwrap(), hex::decode(&rest).unwrap());
        assert_eq!(decode(&frame).to_frame().to_vec(), frame);
        match mark.as_str() {
            ">" => stream.write_all(&frame).unwrap(),
            "<" => assert_eq!(decode(&read_frame(stream)), decode(&frame)),
            _ => assert_eq!(decode(&read_frame(stream)).name(), decode(&frame).name()),
        }
        answers += usize::from(mark != ">");
    }
    assert_eq!(answers, 22);
}

#[test]
fn stored_steps_proofs_and_proposals_hold() {
    let cluster = copy("");
    let head = "463c3df6dfc93e898d06f7bd4262cce17c8fa57932c8b81986098b67c9d3a01e";
    assert!(cluster.arma("verify changed/party-1").succeeds().contains(head));
    let proven = cluster.arma("prove --check net/network.toml changed/proof.txt").succeeds();
    assert!(proven.starts_with(r#"{"block":11,"index":0,"payload":"reopen","#), "{proven}");
    let proven = cluster.arma("prove --check net/network.toml deep-proof.txt").succeeds();
    assert!(proven.starts_with(r#"{"block":4,"hex":"00ff0a","index":1,"#), "{proven}");
    let signed = cluster.arma("reconfigure sign changed/party-1 changed/change.toml --yes");
    let said = format!("{}{}", signed.stdout, signed.stderr);
    assert!(signed.status.success() && said.contains("2 of the 4 parties"), "{said}");
}

#[test]
fn the_documented_vectors_are_what_the_code_gives() {
    let [network, fabric] = ["net/network.toml", "fabric.toml"]
        .map(|name| Network::from_toml(fixture(name).as_bytes()).unwrap());
    let key = SecretKey::from_file(fixture("net/client/client.key").as_bytes()).unwrap();
    let frames = exchange().into_iter().filter(|(mark, _)| mark == "<");
    let mut messages = frames.map(|(_, frame)| decode(&hex::decode(frame).unwrap())).skip(1);
    let (Some(Message::Header(certified)), Some(Message::Batch(batch))) =
        (messages.next(), messages.next())
    else {
        panic!("the read starts with a header and a batch");
    };
    let precommit = certified.votes().next().unwrap().claim(&network).unwrap().statement;
    let computed = [
        ("network id", network.id().0.to_vec()),
        ("network id of fabric.toml", fabric.id().0.to_vec()),
        ("header hash of block 0", Header::genesis(&network).hash().0.to_vec()),
        ("transaction", network.make_transaction(b"buy 10", &key)),
        ("its BatchHeader", batch.header().to_archive()),
        ("batch id", batch.id().0.to_vec()),
        ("Header of block 1", certified.header.to_archive()),
        ("header hash of block 1", certified.header.hash().0.to_vec()),
        ("what its precommits sign", precommit.bytes().to_vec()),
    ];

    let (_, section) = include_str!("../../docs/formats.md").rsplit_once("```text\n").unwrap();
    let (mut documented, mut name) = (BTreeMap::<_, Vec<u8>>::new(), "");
    for line in section.lines().take_while(|line| *line != "```") {
        match line.strip_prefix("  ") {
            Some(digits) => {
                documented.entry(name).or_default().extend(hex::decode(digits).unwrap())
            }
            None => name = line,
        }
    }
    assert_eq!(documented, computed.into());
}
