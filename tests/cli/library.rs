//! Applications that use `arma-client` and nothing else of Arma, against real parties.

#[path = "../../examples/order_book/book.rs"]
mod book;
#[path = "../../examples/order_book/market.rs"]
mod market;

use std::thread;
use std::time::Duration;

use arma_client::{Client, ReadOptions, SubmitOptions};

use crate::cluster::{Cluster, lines};

const ALL: [u16; 4] = [1, 2, 3, 4];

#[test]
fn order_books_that_read_different_parties_end_alike_while_a_primary_is_killed() {
    let cluster = Cluster::init("");
    let mut parties = ALL.map(|party| Some(cluster.start(party)));
    let client = Client::open(cluster.path("net/client")).unwrap();
    let books = market::run_day(&client, |ordered| {
        parties[0].take_if(|_| ordered == 1000);
        ordered < 2000
    });
    let books = books.unwrap();
    assert!(parties[0].is_none() && books.len() == 4);

    let mut expected = book::Book::default();
    let empty = expected.state_hash();
    cluster.ledger(2, 2001).iter().for_each(|line| expected.apply(line.as_bytes()));
    assert!(expected.orders == 2000 && expected.trades > 500 && expected.state_hash() != empty);
    assert!(books.iter().all(|(_, book)| book.state_hash() == expected.state_hash()));
}

#[test]
fn a_book_matches_by_price_and_then_by_time() {
    let book_of = |orders: &[&str]| {
        let mut book = book::Book::default();
        orders.iter().for_each(|order| book.apply(order.as_bytes()));
        (book.orders, book.trades, book.state_hash())
    };
    let orders = ["a sell 5 at 11", "b sell 5 at 10", "c sell 5 at 10", "?", "d buy 7 at 11"];
    let state = "d b 5 10\nd c 2 10\nask c 3 at 10\nask a 5 at 11\n";
    assert_eq!(book_of(&orders), (4, 2, blake3::hash(state.as_bytes())));
}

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
