//! One trading session: a trader that sends orders, and a replica of the book for each party.
//!
//! Nothing here retries or reconnects. The library does that.

use std::thread;
use std::time::{Duration, SystemTime};

use arma_client::{Client, Error, PartyId, ReadOptions, SubmitOptions};

use super::book::Book;

const ORDERS_PER_ROUND: u64 = 100;

/// Sends rounds of orders while `goes_on`, which hears how many are ordered. Gives each replica's
/// book at the end, with the party that it set out to read.
pub(crate) fn run_session(
    client: &Client,
    mut goes_on: impl FnMut(u64) -> bool,
) -> Result<Vec<(PartyId, Book)>, Error> {
    // Equal payloads are one transaction, so each order gets a name that no other has had.
    let session = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
    let bell = format!("close {session}");
    let start = |party| {
        let (client, bell) = (client.clone(), bell.clone());
        (party, thread::spawn(move || replicate(&client, party, &bell)))
    };
    let parties = client.status(Duration::from_secs(1))?.parties;
    let replicas = Vec::from_iter(parties.iter().map(|party| start(party.id)));

    let sender = client.sender(SubmitOptions::default())?;
    let mut ordered = 0;
    while goes_on(ordered) {
        let orders = (ordered..ordered + ORDERS_PER_ROUND).map(|number| order(session, number));
        let receipts: Result<Vec<_>, _> = orders.map(|it| sender.send(it.as_bytes())).collect();
        for receipt in receipts? {
            receipt.ordered()?;
            ordered += 1;
        }
    }
    sender.send(bell.as_bytes())?.ordered()?;

    let mut books = Vec::new();
    for (party, replica) in replicas {
        books.push((party, replica.join().expect("a replica does not panic")?));
    }
    Ok(books)
}

/// Applies the ledger from its first block until the closing bell.
fn replicate(client: &Client, party: PartyId, bell: &str) -> Result<Book, Error> {
    let mut book = Book::default();
    'ledger: for block in client.reader(ReadOptions::default().prefer(party).follow(true))? {
        for transaction in block?.transactions() {
            if transaction.payload() == bell.as_bytes() {
                break 'ledger;
            }
            book.apply(transaction.payload());
        }
    }
    Ok(book)
}

fn order(session: u128, number: u64) -> String {
    let side = if number.is_multiple_of(2) { "buy" } else { "sell" };
    format!("{session}-{number} {side} {} at {}", 1 + number * 7 % 23, 95 + number * 13 % 11)
}
