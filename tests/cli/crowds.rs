//! Many senders, their receipts and their routers, against real parties.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use arma_client::{Client, Position, ReadOptions, SubmitOptions};
use arma_wire::frame::{Decoder, Limit};
use arma_wire::{BlockNumber, Message, NodeId, PartyId};

use crate::cluster::{Cluster, lines};

/// Checks that the ledger holds these payloads at these positions, and no others.
#[track_caller]
fn expect_in_ledger(client: &Client, mut told: Vec<(Position, String)>) {
    let mut read = Vec::new();
    for block in client.reader(ReadOptions::default()).unwrap().map(Result::unwrap) {
        let text = |payload: &[u8]| String::from_utf8(payload.to_vec()).unwrap();
        read.extend(block.transactions().map(|it| (it.position(), text(it.payload()))));
    }
    told.sort();
    assert!(told == read, "{} were told, and {} read", told.len(), read.len());
}

fn send_all(client: &Client, payloads: Vec<String>) -> Vec<(Position, String)> {
    let sender = client.sender(SubmitOptions::default()).unwrap();
    let receipts = Vec::from_iter(payloads.iter().map(|it| sender.send(it.as_bytes()).unwrap()));
    receipts.into_iter().map(|it| it.ordered().unwrap().unwrap()).zip(payloads).collect()
}

/// Puts a relay between the client's folder and a router. `edit` gets each of the router's messages.
fn relay(
    cluster: &Cluster,
    router: NodeId,
    edit: impl Fn(Message) -> Option<Message> + Send + Sync + 'static,
) {
    let (listener, edit) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(edit));
    let address = cluster.network().endpoint(router).unwrap().address.clone();
    let own_address = listener.local_addr().unwrap().to_string();
    cluster.edit("net/client/network.toml", |text| text.replace(&address, &own_address));
    let serve = move |mut client: TcpStream| {
        let mut router = TcpStream::connect(&address).ok()?;
        let (mut from, mut to, edit) =
            (client.try_clone().ok()?, router.try_clone().ok()?, edit.clone());
        thread::spawn(move || (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
        Some(thread::spawn(move || -> Option<()> {
            let mut decoder = Decoder::new(Limit::CONFIGS);
            loop {
                while let Some(message) = decoder.message().unwrap() {
                    let bytes = edit(message).map(|message| message.to_frame().to_vec());
                    client.write_all(&bytes.unwrap_or_default()).ok()?;
                }
                let count = router.read(decoder.space()).ok().filter(|count| *count > 0)?;
                decoder.filled(count);
            }
        }))
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|client| drop(serve(client))));
}

#[test]
fn two_hundred_senders_of_one_key_get_their_positions_with_no_assembler_to_read() {
    let cluster = Cluster::init("");
    let _parties =
        [1, 2, 3, 4].map(|party| cluster.start_with(party, "--only router,batcher,consenter"));
    let client = Client::open(cluster.path("net/client")).unwrap();
    let options = SubmitOptions::default().timeout(crate::process::PATIENCE);
    let senders = Vec::from_iter((0..200).map(|_| client.sender(options.clone()).unwrap()));
    let payloads = lines("order", 2 * senders.len());
    let sent =
        senders.iter().cycle().zip(&payloads).map(|(by, it)| by.send(it.as_bytes()).unwrap());
    let positions = Vec::from_iter(sent).into_iter().map(|it| it.ordered().unwrap().unwrap());
    let told = positions.zip(payloads.clone()).collect();

    let _assemblers = [1, 2, 3, 4].map(|party| cluster.start_with(party, "--only assembler"));
    cluster.agreed_ledger(&[1, 2, 3, 4], &payloads);
    expect_in_ledger(&client, told);
}

#[test]
fn a_party_that_falsifies_its_receipts_or_drops_them_costs_no_position() {
    for drops in [false, true] {
        let (cluster, spoilt) = (Cluster::init("--plain-clients"), Arc::new(AtomicUsize::new(0)));
        let count = spoilt.clone();
        relay(&cluster, PartyId(1).router(0), move |mut message| {
            let Message::Receipt(receipt) = &mut message else { return Some(message) };
            count.fetch_add(1, Relaxed);
            for first in receipt.ranges.iter_mut().filter_map(|range| range.first.as_mut()) {
                (first.block, first.index) = (BlockNumber(first.block.0 + 1), first.index + 1);
            }
            (!drops).then_some(message)
        });
        let _up = cluster.up();
        let (client, mut told) = (Client::open(cluster.path("net/client")).unwrap(), Vec::new());
        while spoilt.load(Relaxed) < 10 {
            told.extend(send_all(&client, lines(&format!("after {}", told.len()), 50)));
        }
        expect_in_ledger(&client, told);
    }
}

#[test]
fn a_busy_client_spreads_its_frames_over_the_routers() {
    let cluster = Cluster::init("--parties 1 --routers 3 --unsigned --plain-clients");
    let answers = Arc::new([0, 1, 2].map(|_| AtomicUsize::new(0)));
    for router in 0..3 {
        let answers = answers.clone();
        relay(&cluster, PartyId(1).router(router), move |message| {
            let is_answer = matches!(message, Message::Answer(_));
            answers[usize::from(router)].fetch_add(is_answer.into(), Relaxed);
            Some(message)
        });
    }
    let _party = cluster.start(1);
    let client = Client::open(cluster.path("net/client")).unwrap();
    let mut submitter = client.submitter(SubmitOptions::default(), |_| {}).unwrap();
    for ticket in (0u64..).take_while(|_| answers.iter().any(|count| count.load(Relaxed) < 5)) {
        assert!(ticket < 100_000, "only some routers answer: {answers:?}");
        submitter.submit(ticket, &[ticket.to_le_bytes(); 200].concat()).unwrap();
    }
    submitter.finish().unwrap();
}

#[test]
fn an_assembler_serves_as_many_readers_as_its_settings_allow() {
    let cluster = Cluster::init("--parties 1");
    cluster.edit("net/party-1/party.toml", |text| {
        "engine.readers_per_client = 1\n".to_owned() + &text
    });
    let _party = cluster.start(1);
    cluster.submit(&lines("first", 1));
    let client = Client::open(cluster.path("net/client")).unwrap();
    let mut follower = client.reader(ReadOptions::default().follow(true)).unwrap();
    follower.next().unwrap().unwrap();
    cluster.arma("read net/client").fails_saying(&["1 readers", "engine.readers_per_client"]);
}
