//! The replicated state: a limit order book that matches by price, then by time.
//!
//! It reads no clock but the blocks' time, and draws no random number, so equal ledgers give equal books.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, BufRead, BufReader};
use std::time::UNIX_EPOCH;

use arma_client::{Block, Service};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Side {
    Buy,
    Sell,
}

#[derive(Clone)]
struct Order {
    name: String,
    quantity: u32,
    expires_at_ms: u64,
}

#[derive(Clone, Default)]
pub(crate) struct Book {
    /// Resting orders by price, oldest first.
    bids: BTreeMap<u32, VecDeque<Order>>,
    asks: BTreeMap<u32, VecDeque<Order>>,
    /// When to look at which price.
    expiries: BTreeSet<(u64, Side, u32)>,
    /// A chain of hashes over every trade so far.
    tape: [u8; 32],
    pub(crate) orders: u64,
    pub(crate) trades: u64,
}

impl Service for Book {
    fn apply(&mut self, block: &Block) {
        let time = block.time().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let now_ms = time.unwrap_or_default().as_millis() as u64;
        self.expire(now_ms);
        block.transactions().for_each(|transaction| self.take(transaction.payload(), now_ms));
    }

    /// A line of totals, and then the resting orders as they would be placed at time 0.
    fn save(&self, to: &mut dyn io::Write) -> io::Result<()> {
        writeln!(to, "{} {} {}", self.orders, self.trades, blake3::Hash::from(self.tape))?;
        for (side, levels) in [("buy", &self.bids), ("sell", &self.asks)] {
            for (price, level) in levels {
                for Order { name, quantity, expires_at_ms } in level {
                    writeln!(to, "{name} {side} {quantity} at {price} for {expires_at_ms}")?;
                }
            }
        }
        Ok(())
    }

    fn load(from: &mut dyn io::Read) -> io::Result<Self> {
        let (mut book, mut lines) = (Self::default(), BufReader::new(from).lines());
        let totals = lines.next().transpose()?.unwrap_or_default();
        lines.try_for_each(|line| line.map(|line| book.take(line.as_bytes(), 0)))?;
        let parse = || {
            let [orders, trades, tape] = totals.split(' ').collect::<Vec<_>>()[..] else {
                return None;
            };
            Some((
                orders.parse().ok()?,
                trades.parse().ok()?,
                tape.parse::<blake3::Hash>().ok()?.into(),
            ))
        };
        (book.orders, book.trades, book.tape) = parse().ok_or(io::Error::other("it is no book"))?;
        Ok(book)
    }
}

impl Book {
    /// Takes a line such as `ann-17 buy 10 at 99`, which may end with a lifetime in milliseconds: `for 500`.
    /// Arma orders any bytes, so whatever is not an order is passed over, by every replica alike.
    pub(crate) fn take(&mut self, payload: &[u8], now_ms: u64) {
        if let Some((side, order, limit)) = parse(payload, now_ms) {
            self.orders += 1;
            self.place(side, order, limit);
        }
    }

    pub(crate) fn expire(&mut self, now_ms: u64) {
        while let Some(&(at_ms, side, price)) = self.expiries.first()
            && at_ms <= now_ms
        {
            self.expiries.pop_first();
            let levels = if side == Side::Buy { &mut self.bids } else { &mut self.asks };
            let level = levels.entry(price).or_default();
            level.retain(|order| order.expires_at_ms > now_ms);
            if level.is_empty() {
                levels.remove(&price);
            }
        }
    }

    fn place(&mut self, side: Side, mut order: Order, limit: u32) {
        while order.quantity > 0 {
            let best = match side {
                Side::Buy => self.asks.first_entry().filter(|level| *level.key() <= limit),
                Side::Sell => self.bids.last_entry().filter(|level| *level.key() >= limit),
            };
            let Some(mut level) = best else {
                if order.expires_at_ms < u64::MAX {
                    self.expiries.insert((order.expires_at_ms, side, limit));
                }
                let own = if side == Side::Buy { &mut self.bids } else { &mut self.asks };
                return own.entry(limit).or_default().push_back(order);
            };
            let price = *level.key();
            let resting = &mut level.get_mut()[0];
            let quantity = order.quantity.min(resting.quantity);
            let trade = format!("{} {} {quantity} {price}\n", order.name, resting.name);
            self.tape = blake3::keyed_hash(&self.tape, trade.as_bytes()).into();
            self.trades += 1;
            order.quantity -= quantity;
            resting.quantity -= quantity;
            level.get_mut().pop_front_if(|resting| resting.quantity == 0);
            if level.get().is_empty() {
                level.remove();
            }
        }
    }

    /// Covers every trade and every resting order.
    pub(crate) fn state_hash(&self) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new();
        self.save(&mut hasher).expect("a hasher takes any bytes");
        hasher.finalize()
    }
}

fn parse(payload: &[u8], now_ms: u64) -> Option<(Side, Order, u32)> {
    let words: Vec<&str> = str::from_utf8(payload).ok()?.split_whitespace().collect();
    let [name, side, quantity, "at", limit, ref rest @ ..] = words[..] else { return None };
    let side = match side {
        "buy" => Side::Buy,
        "sell" => Side::Sell,
        _ => return None,
    };
    let expires_at_ms = match rest {
        [] => u64::MAX,
        ["for", lifetime_ms] => now_ms.saturating_add(lifetime_ms.parse().ok()?),
        _ => return None,
    };
    let order = Order { name: name.into(), quantity: quantity.parse().ok()?, expires_at_ms };
    Some((side, order, limit.parse().ok()?))
}
