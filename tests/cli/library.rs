//! Applications that use `arma-client` and nothing else of Arma, against real parties.

use std::thread;
use std::time::Duration;

use arma_client::{Client, ReadOptions, SubmitOptions};

use crate::cluster::{Cluster, lines};

const ALL: [u16; 4] = [1, 2, 3, 4];

#[test]
fn threads_that_share_a_sender_get_true_positions_while_every_party_is_killed() {
    let cluster = Cluster::init("");
    let mut parties = ALL.map(|party| cluster.start(party));
    let client = Client::open(cluster.path("net/client")).unwrap();
    let sender = client.sender(SubmitOptions::default().timeout(Duration::from_secs(100))).unwrap();
    let (lines, mut receipts) = (lines("shared", 6000), Vec::new());
    for round in lines.chunks(3000) {
        thread::scope(|scope| {
            let send =
                |part: &[String]| Vec::from_iter(part.iter().map(|it| sender.send(it.as_bytes())));
            let threads =
                Vec::from_iter(round.chunks(1000).map(|it| scope.spawn(move || send(it))));
            receipts
                .extend(threads.into_iter().flat_map(|it| it.join().unwrap()).map(Result::unwrap));
        });
        let first_of_round = receipts.len() - round.len();
        receipts[first_of_round].accepted().unwrap();
        drop(parties);
        parties = ALL.map(|party| cluster.start(party));
    }
    let positions = receipts.into_iter().map(|receipt| receipt.ordered().unwrap().unwrap());
    let mut told = Vec::from_iter(positions.zip(lines.iter().map(|line| line.as_bytes().to_vec())));
    told.sort();

    let mut read = Vec::new();
    for block in client.reader(ReadOptions::default()).unwrap().map(Result::unwrap) {
        assert!(block.transactions().all(|it| it.signer() == Some(client.key().public())));
        read.extend(block.transactions().map(|it| (it.position(), it.payload().to_vec())));
    }
    assert!(told == read);
    cluster.agreed_ledger(&ALL, &lines);
    assert_eq!(sender.send(lines[0].as_bytes()).unwrap().ordered(), Ok(None));
}

#[test]
fn the_readme_shows_the_quickstart_as_it_is_compiled() {
    let quickstart = include_str!("../../examples/quickstart.rs");
    assert!(include_str!("../../README.md").contains(quickstart));
}
