//! A replicated exchange. It trades for ten seconds, in which you may kill any one party:
//!
//! ```sh
//! arma init net
//! arma up net &
//! cargo run --release --example order_book -- net/client
//! ```

mod book;
mod market;

use std::time::{Duration, Instant};

use anyhow::ensure;
use arma_client::Client;

const DAY: Duration = Duration::from_secs(10);

fn main() -> anyhow::Result<()> {
    let client = Client::open(std::env::args_os().nth(1).unwrap_or("net/client".into()))?;
    eprintln!("Trading for {DAY:?}. Kill a party meanwhile: `arma up` logs their process ids.");
    let opened = Instant::now();
    let books = market::run_day(&client, |_| opened.elapsed() < DAY)?;
    for (party, book) in &books {
        let (orders, trades, state) = (book.orders, book.trades, book.state_hash());
        println!("replica of party {party}: {orders} orders, {trades} trades, state {state}");
    }
    let agree = books.windows(2).all(|pair| pair[0].1.state_hash() == pair[1].1.state_hash());
    ensure!(agree, "the replicas differ");
    Ok(())
}
