//! Replicas and their snapshots, with the order book as the service.

#[path = "../../examples/order_book/book.rs"]
mod book;
#[path = "../../examples/order_book/market.rs"]
mod market;

use std::fs;
use std::io::{self, Write};
use std::process::Command;
use std::time::Duration;

use arma_client::{
    Block, Client, Error, ReadOptions, Replica, ReplicaOptions, Service, SubmitOptions,
};

use self::book::Book;
use crate::cluster::Cluster;
use crate::process::{Process, wait_until};

fn open(cluster: &Cluster, folder: &str) -> Result<Replica<Book>, Error> {
    let client = Client::open(cluster.path("net/client"))?;
    let options = ReplicaOptions::default().follow(false).interval(Duration::MAX);
    Replica::open(&client, cluster.path(folder), Book::default(), options)
}

/// Gives how many blocks it had to apply to have so many orders.
fn catch_up(cluster: &Cluster, folder: &str, orders: u64) -> (Replica<Book>, usize) {
    cluster.ledger(2, orders as usize);
    let mut replica = open(cluster, folder).unwrap();
    let count = std::iter::from_fn(|| replica.apply_next(Duration::MAX).unwrap()).count();
    assert_eq!(replica.service().orders, orders);
    (replica, count)
}

#[test]
fn order_books_that_read_different_parties_end_alike_while_a_primary_is_killed() {
    let cluster = Cluster::init("");
    let mut parties = [1, 2, 3, 4].map(|party| Some(cluster.start(party)));
    let client = Client::open(cluster.path("net/client")).unwrap();
    market::run_day(&client, &cluster.path("books"), |ordered| ordered < 500).unwrap();
    let books = market::run_day(&client, &cluster.path("books"), |ordered| {
        parties[0].take_if(|_| ordered == 500);
        ordered < 1500
    });
    let books = books.unwrap();
    assert!(parties[0].is_none() && books.len() == 4);

    cluster.ledger(2, 2002);
    let (expected, _) = catch_up(&cluster, "fresh", 2000);
    assert!(expected.service().trades > 0);
    assert!(books.iter().all(|(_, book)| book.state_hash() == expected.service().state_hash()));
}

#[test]
fn a_book_matches_by_price_and_then_by_time_and_drops_what_has_expired() {
    let mut book = Book::default();
    let orders =
        ["a sell 5 at 11", "x sell 1 at 9 for 10", "b sell 5 at 10", "c sell 5 at 10 for 11", "?"];
    orders.iter().for_each(|order| book.take(order.as_bytes(), 100));
    book.expire(110);
    book.take(b"d buy 7 at 11", 110);
    let tape =
        blake3::keyed_hash(blake3::keyed_hash(&[0; 32], b"d b 5 10\n").as_bytes(), b"d c 2 10\n");
    let state = format!("5 2 {tape}\nc sell 3 at 10 for 111\na sell 5 at 11 for {}\n", u64::MAX);
    assert_eq!(book.state_hash(), blake3::hash(state.as_bytes()));
    assert_eq!(Book::load(&mut state.as_bytes()).unwrap().state_hash(), book.state_hash());
}

#[test]
fn restart_applies_only_what_came_after_the_newest_sound_snapshot() {
    let cluster = Cluster::init("");
    let _up = cluster.up();
    let mut hash = None;
    for orders in 1..=5 {
        cluster.submit(&[market::order(orders)]);
        let (mut replica, applied) = catch_up(&cluster, "books", orders);
        assert_eq!(applied, 1);
        replica.save().unwrap();
        assert!(
            open(&cluster, "books").is_err_and(|it| it.to_string().contains("another replica"))
        );
        hash = Some(replica.service().state_hash());
    }
    let mut snapshots = cluster.files("books");
    snapshots.retain(|path| path.extension().is_some());
    assert_eq!(snapshots.len(), 3);

    // The newest is cut short, and then one byte of each older one is changed.
    fs::write(&snapshots[2], b"ARMA").unwrap();
    for (damaged, blocks) in [(Some(1), 1), (Some(0), 2), (None, 5)] {
        let (replica, applied) = catch_up(&cluster, "books", 5);
        assert_eq!((applied, Some(replica.service().state_hash())), (blocks, hash));
        assert_eq!(replica.passed_over().len(), blocks.min(3));
        if let Some(path) = damaged.map(|at| &snapshots[at]) {
            let mut bytes = fs::read(path).unwrap();
            bytes[110] ^= 1;
            fs::write(path, bytes).unwrap();
        }
    }

    catch_up(&cluster, "books", 5).0.save().unwrap();
    let (client, one_shard) =
        (Client::open(cluster.path("net/client")).unwrap(), ReadOptions::default().shards([0]));
    let opened = Replica::open(
        &client,
        cluster.path("books"),
        Book::default(),
        ReplicaOptions::default().read(one_shard),
    );
    assert!(opened.is_err_and(|it| it.to_string().contains("other shards")));
    let other = Cluster::init("");
    other.copy_files(cluster.path("books").to_str().unwrap(), "books");
    assert!(open(&other, "books").is_err_and(|it| it.to_string().contains("another network")));
}

/// Its snapshots take long, so that kills often come in the middle of one.
#[derive(Clone)]
struct Slow(Book);

impl Service for Slow {
    fn apply(&mut self, block: &Block) {
        self.0.apply(block);
    }

    fn save(&self, to: &mut dyn Write) -> io::Result<()> {
        self.0.save(to)?;
        to.flush()?;
        std::thread::sleep(Duration::from_millis(20));
        Ok(())
    }

    fn load(from: &mut dyn io::Read) -> io::Result<Self> {
        Book::load(from).map(Self)
    }
}

#[test]
#[ignore = "the next test runs it as a process"]
fn replica_process() {
    let options = ReplicaOptions::default().interval(Duration::ZERO);
    let client = Client::open("net/client").unwrap();
    let mut replica = Replica::open(&client, "books", Slow(Book::default()), options).unwrap();
    assert_eq!(replica.passed_over(), []);
    eprintln!("opened");
    loop {
        replica.apply_next(Duration::from_millis(5)).unwrap();
    }
}

#[test]
fn replica_that_is_killed_again_and_again_ends_with_the_same_state() {
    let cluster = Cluster::init("");
    let _up = cluster.up();
    let client = Client::open(cluster.path("net/client")).unwrap();
    let trader = client.sessions(SubmitOptions::default()).unwrap().open("trader").unwrap();
    let (mut kills, mut in_mid_snapshot) = (0, 0);
    while kills < 12 || in_mid_snapshot < 3 {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["replicas::replica_process", "--exact", "--ignored", "--nocapture"]);
        command.current_dir(cluster.path(""));
        let mut replica = Process::spawn(command);
        replica.wait_for_log("opened\n");
        for _ in 0..=std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), kills) % 8 {
            let receipts = Vec::from_iter(
                (0..20).map(|_| trader.send(market::order(trader.last() + 1).as_bytes())),
            );
            receipts.into_iter().for_each(|receipt| _ = receipt.unwrap().ordered().unwrap());
        }
        if kills % 2 == 0 {
            wait_until("there is a snapshot", || {
                cluster.files("books").iter().any(|it| it.extension().is_some())
            });
        }
        assert!(replica.is_running());
        drop(replica);
        kills += 1;
        in_mid_snapshot += usize::from(cluster.path("books/draft").exists());
    }
    let (killed, applied) = catch_up(&cluster, "books", trader.last());
    let (other, all) = catch_up(&cluster, "fresh", trader.last());
    assert!(killed.service().state_hash() == other.service().state_hash() && applied < all);
}
