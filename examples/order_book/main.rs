//! A replicated exchange. It trades for ten seconds, in which you may kill any one party:
//!
//! ```sh
//! arma init net
//! arma up net &
//! cargo run --release --example order_book -- net/client
//! ```
//!
//! The replicas keep their snapshots in the client's folder, so the next day starts where this one ended.

mod book;
mod market;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::ensure;
use arma_client::Client;

const DAY: Duration = Duration::from_secs(10);

fn main() -> anyhow::Result<()> {
    let folder = PathBuf::from(std::env::args_os().nth(1).unwrap_or("net/client".into()));
    let client = Client::open(&folder)?;
    eprintln!("Trading for {DAY:?}. Kill a party meanwhile: `arma up` logs their process ids.");
    let opened = Instant::now();
    let books = market::run_day(&client, &folder.join("order_book"), |_| opened.elapsed() < DAY)?;
    for (party, book) in &books {
        let (orders, trades, state) = (book.orders, book.trades, book.state_hash());
        println!("replica of party {party}: {orders} orders, {trades} trades, state {state}");
    }
    let agree = books.windows(2).all(|pair| pair[0].1.state_hash() == pair[1].1.state_hash());
    ensure!(agree, "the replicas differ");
    Ok(())
}
