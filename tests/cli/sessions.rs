//! Sessions and time, through the command and the library, against real parties.

use std::time::{Duration, SystemTime};

use arma_client::{Client, Error, ReadOptions, Refusal, SubmitOptions};
use arma_wire::PartyId;
use serde_json::{Value, json};

use crate::cluster::Cluster;

fn options() -> SubmitOptions {
    SubmitOptions::default().timeout(crate::process::PATIENCE)
}

fn client_of(cluster: &Cluster) -> Client {
    Client::open(cluster.path("net/client")).unwrap()
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_resumed_submit_orders_exactly_the_file_and_stops_at_a_line_that_it_refuses() {
    let cluster = Cluster::init("");
    let _up = cluster.up();
    std::fs::write(cluster.path("half"), "a\na\nb\rx\nc\n").unwrap();
    std::fs::write(cluster.path("whole"), "\u{feff}a\r\n\r\na\r\nb\r\na\r\n").unwrap();
    let stopped = cluster.arma("submit net/client half --session s --resume");
    assert!(stopped.stderr.contains("line 3 is refused"), "{}", stopped.stderr);
    for expected in ["2 transactions ordered, 2 skipped", "0 transactions ordered, 4 skipped"] {
        let said = cluster.arma("submit net/client whole --session s --resume").succeeds();
        assert_eq!(said, format!("{expected}; session \"s\" is at number 4\n"));
    }
    let read = json_lines(&cluster.arma("read net/client --format json").succeeds());
    let told =
        Vec::from_iter(read.iter().map(|it| json!([it["session"], it["number"], it["payload"]])));
    assert_eq!(json!(told), json!([["s", 1, "a"], ["s", 2, "a"], ["s", 3, "b"], ["s", 4, "a"]]));

    let since = read[2]["time"].as_str().unwrap();
    assert_eq!(cluster.arma(&format!("read net/client --since {since}")).succeeds(), "b\na\n");
    assert_eq!(cluster.arma("read net/client --since 2200-01-01T00:00:00Z").succeeds(), "");
    assert!(cluster.arma("sessions net/client --close s").succeeds().contains("after number 4"));
    let again = cluster.arma("submit net/client whole --session s --resume").succeeds();
    assert!(again.starts_with("4 transactions ordered;"), "{again}");
}

#[test]
fn the_earlier_holder_is_fenced_and_the_later_learns_how_far_it_got() {
    let cluster = Cluster::init("");
    let _up = cluster.up();
    let client = client_of(&cluster);
    let first = client.sessions(options()).unwrap().open("orders").unwrap();
    assert_eq!(first.send(b"").err(), Some(Error::Refused(Refusal::Empty)));
    assert_eq!(first.send(&vec![1; 256 << 10]).err(), Some(Error::Refused(Refusal::Oversized)));
    first.send(b"buy").unwrap().ordered().unwrap();
    let second = client.sessions(options()).unwrap().open("orders").unwrap();
    assert_eq!(second.last(), 1);
    assert_eq!(first.send(b"lost").unwrap().ordered(), Err(Error::Fenced("orders".into())));
    let receipt = second.send(b"cancel").unwrap();
    let inclusion = client.prove(receipt.ordered().unwrap().unwrap()).unwrap();
    let inclusion = inclusion.check(cluster.path("net/client/network.toml")).unwrap();
    assert_eq!((receipt.number(), inclusion.number), (2, Some(2)));
    assert_eq!(
        (inclusion.session.as_deref(), &inclusion.payload[..]),
        (Some("orders"), &b"cancel"[..])
    );
    let age = SystemTime::now().duration_since(inclusion.time.unwrap()).unwrap();
    assert!(inclusion.signer.is_some() && age < crate::process::PATIENCE);
}

#[test]
fn every_position_is_right_where_runs_and_plain_transactions_share_batches() {
    let cluster = Cluster::init("--shards 1");
    let _up = cluster.up();
    let client = client_of(&cluster);
    let (sessions, sender) =
        (client.sessions(options()).unwrap(), client.sender(options()).unwrap());
    let flows = ["a", "b"].map(|name| sessions.open(name).unwrap());
    let (mut in_sessions, mut plain) = (Vec::new(), Vec::new());
    for count in 0..3000 {
        let payload = format!("{count:0100}");
        match flows.get(count % 3) {
            Some(flow) => in_sessions.push((flow.send(payload.as_bytes()).unwrap(), payload)),
            None if count % 30 == 2 => {
                plain.push((sender.send(payload.as_bytes()).unwrap(), payload))
            }
            None => {}
        }
    }
    let mut told =
        Vec::from_iter(in_sessions.into_iter().map(|(it, payload)| (it.ordered(), payload)));
    told.extend(plain.into_iter().map(|(it, payload)| (it.ordered(), payload)));
    let mut told =
        Vec::from_iter(told.into_iter().map(|(at, it)| (at.unwrap().unwrap(), it.into_bytes())));
    told.sort();
    let mut read = Vec::new();
    for block in client.reader(ReadOptions::default().party(PartyId(1)).follow(true)).unwrap() {
        for transaction in block.unwrap().transactions() {
            read.push((transaction.position(), transaction.payload().to_vec()));
            if read.len() % 37 == 0 {
                let shown =
                    transaction.prove().check(cluster.path("net/client/network.toml")).unwrap();
                assert_eq!(
                    (&(shown.position, shown.payload), shown.number),
                    (&read[read.len() - 1], transaction.number())
                );
            }
        }
        if read.len() >= told.len() {
            break;
        }
    }
    assert!(told == read);
}

#[test]
fn one_thread_holds_all_the_sessions_that_a_key_may_have_and_closing_frees_one() {
    let cluster = Cluster::init("--shards 1");
    let _up = cluster.up();
    let (client, runtime) =
        (client_of(&cluster), tokio::runtime::Builder::new_current_thread().build().unwrap());
    let sessions = client.sessions(options()).unwrap();
    let mut opening = tokio::task::JoinSet::new();
    for number in 0..1024 {
        let sessions = sessions.clone();
        let open = async move {
            let session = sessions.open_async(&format!("s{number}")).await?;
            session.send_async(b"x").await?.ordered_async().await.map(|_| session)
        };
        opening.spawn_on(open, runtime.handle());
    }
    let mut open =
        Vec::from_iter(runtime.block_on(opening.join_all()).into_iter().map(Result::unwrap));
    assert_eq!(sessions.open("more").err(), Some(Error::TooManySessions("more".into())));
    assert_eq!(client.list_sessions(Duration::from_secs(60)).unwrap().len(), 1024);
    open.pop().unwrap().close().unwrap();
    assert_eq!(sessions.open("more").unwrap().last(), 0);
}

#[test]
fn an_unsigned_network_refuses_sessions_by_name() {
    let cluster = Cluster::init("--unsigned");
    let refused = client_of(&cluster).sessions(options()).err();
    assert_eq!(refused, Some(Error::NoSessions("its clients do not sign")));
}
