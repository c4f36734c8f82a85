//! One trading day: a trader that sends orders, and a replica of the book for each party.
//!
//! Nothing here retries or reconnects. The library does that.

use std::path::Path;
use std::thread;
use std::time::Duration;

use arma_client::{Client, Error, PartyId, ReadOptions, Replica, ReplicaOptions, SubmitOptions};

use super::book::Book;

const ORDERS_PER_ROUND: u64 = 100;

/// Sends rounds of orders while `goes_on`, which hears how many are ordered. Gives each replica's
/// book at the end, with the party that it set out to read.
pub(crate) fn run_day(
    client: &Client,
    snapshots: &Path,
    mut goes_on: impl FnMut(u64) -> bool,
) -> Result<Vec<(PartyId, Book)>, Error> {
    // The session goes on where the last day's ended, so its numbers name the orders for good.
    let trader = client.sessions(SubmitOptions::default())?.open("trader")?;
    let bell = format!("close after {}", trader.last());
    let start = |party| {
        let (client, bell) = (client.clone(), bell.clone());
        let folder = snapshots.join(format!("replica-{party}"));
        (party, thread::spawn(move || replicate(&client, party, &folder, &bell)))
    };
    let parties = client.status(Duration::from_secs(1))?.parties;
    let replicas = Vec::from_iter(parties.iter().map(|party| start(party.id)));

    let mut ordered = 0;
    while goes_on(ordered) {
        let mut last = None;
        for _ in 0..ORDERS_PER_ROUND {
            last = Some(trader.send(order(trader.last() + 1).as_bytes())?);
        }
        // All before it are ordered once the last is.
        last.map(|receipt| receipt.ordered()).transpose()?;
        ordered += ORDERS_PER_ROUND;
    }
    trader.send(bell.as_bytes())?.ordered()?;

    let mut books = Vec::new();
    for (party, replica) in replicas {
        books.push((party, replica.join().expect("a replica does not panic")?));
    }
    Ok(books)
}

/// Applies the ledger from the replica's last snapshot until the closing bell.
fn replicate(client: &Client, party: PartyId, folder: &Path, bell: &str) -> Result<Book, Error> {
    let read = ReadOptions::default().prefer(party);
    let options = ReplicaOptions::default().read(read).interval(Duration::from_secs(1));
    let mut replica = Replica::open(client, folder, Book::default(), options)?;
    replica.passed_over().iter().for_each(|snapshot| eprintln!("{snapshot}"));
    while let Some(block) = replica.apply_next(Duration::MAX)? {
        if block.transactions().any(|transaction| transaction.payload() == bell.as_bytes()) {
            break;
        }
    }
    replica.save()?;
    Ok(replica.service().clone())
}

pub(crate) fn order(number: u64) -> String {
    let side = if number.is_multiple_of(2) { "buy" } else { "sell" };
    let (quantity, limit, lifetime_ms) =
        (1 + number * 7 % 23, 95 + number * 13 % 11, 1 + number * 37 % 5000);
    format!("trader-{number} {side} {quantity} at {limit} for {lifetime_ms}")
}
