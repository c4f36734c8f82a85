//! The replicated state: a limit order book that matches by price, then by time.
//!
//! It reads no clock and draws no random number, so equal ledgers give equal books.

use std::collections::{BTreeMap, VecDeque};

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Buy,
    Sell,
}

struct Order {
    name: String,
    quantity: u32,
}

#[derive(Default)]
pub(crate) struct Book {
    /// Resting orders by price, oldest first.
    bids: BTreeMap<u32, VecDeque<Order>>,
    asks: BTreeMap<u32, VecDeque<Order>>,
    /// The hash of every trade so far.
    tape: blake3::Hasher,
    pub(crate) orders: u64,
    pub(crate) trades: u64,
}

impl Book {
    /// Takes a line such as `ann-17 buy 10 at 99`. Arma orders any bytes, so whatever is not an
    /// order is passed over, by every replica alike.
    pub(crate) fn apply(&mut self, payload: &[u8]) {
        if let Some((side, order, limit)) = parse(payload) {
            self.orders += 1;
            self.place(side, order, limit);
        }
    }

    fn place(&mut self, side: Side, mut order: Order, limit: u32) {
        while order.quantity > 0 {
            let best = match side {
                Side::Buy => self.asks.first_entry().filter(|level| *level.key() <= limit),
                Side::Sell => self.bids.last_entry().filter(|level| *level.key() >= limit),
            };
            let Some(mut level) = best else {
                let own = if side == Side::Buy { &mut self.bids } else { &mut self.asks };
                return own.entry(limit).or_default().push_back(order);
            };
            let price = *level.key();
            let resting = &mut level.get_mut()[0];
            let quantity = order.quantity.min(resting.quantity);
            let trade = format!("{} {} {quantity} {price}\n", order.name, resting.name);
            self.tape.update(trade.as_bytes());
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
        let mut hasher = self.tape.clone();
        for (side, levels) in [("bid", &self.bids), ("ask", &self.asks)] {
            for (price, level) in levels {
                for Order { name, quantity } in level {
                    hasher.update(format!("{side} {name} {quantity} at {price}\n").as_bytes());
                }
            }
        }
        hasher.finalize()
    }
}

fn parse(payload: &[u8]) -> Option<(Side, Order, u32)> {
    let words: Vec<&str> = str::from_utf8(payload).ok()?.split_whitespace().collect();
    let [name, side, quantity, "at", limit] = words[..] else { return None };
    let side = match side {
        "buy" => Side::Buy,
        "sell" => Side::Sell,
        _ => return None,
    };
    Some((side, Order { name: name.into(), quantity: quantity.parse().ok()? }, limit.parse().ok()?))
}
