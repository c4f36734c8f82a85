//! The batcher's private hot steps, one at a time, for benchmarks.

use std::convert::Infallible;

use arma_wire::{Height, Transactions};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::fingerprint::{self, Fingerprint};
use super::table::{Entry, Place, Table};

pub struct Fingerprints(Vec<Fingerprint>);

impl Fingerprints {
    /// As many as [`FullTable::BATCH`], which no table has seen.
    pub fn fresh() -> Self {
        let mut rng = rand::rng();
        let print = |_| Fingerprint { tag: rng.random(), rest: rng.random() };
        Self((0..FullTable::BATCH).map(print).collect())
    }
}

pub struct Fingerprinter(fingerprint::Fingerprinter);

impl Default for Fingerprinter {
    fn default() -> Self {
        Self(fingerprint::Fingerprinter::new(&mut StdRng::from_rng(&mut rand::rng())))
    }
}

impl Fingerprinter {
    pub fn of(&mut self, transactions: &Transactions) -> Fingerprints {
        Fingerprints(self.0.of(transactions))
    }
}

/// A table that holds a whole window, and forgets its oldest batch for each new one.
pub struct FullTable {
    table: Table,
    window_batches: u64,
    newest: Height,
}

impl FullTable {
    pub const BATCH: usize = 4096;

    pub fn new(window: usize) -> Self {
        let (mut table, batches) = (Table::new(window, Height(1)), window.div_ceil(Self::BATCH));
        table.reserve((batches + 1) * Self::BATCH);
        let mut full = Self { table, window_batches: batches as u64, newest: Height(0) };
        for _ in 0..batches {
            full.admit(&Fingerprints::fresh());
        }
        full
    }

    /// Looks each one up, and inserts it if it is new. Says how many were.
    pub fn admit(&mut self, prints: &Fingerprints) -> usize {
        self.newest = self.newest.next();
        self.table.set_floor(self.newest.minus(self.window_batches).max(Height(1)));
        let (entry, mut new) = (Entry { place: Place::Chain(self.newest), submitted: true }, 0);
        let Ok(()) = self.table.for_each(&prints.0, |table, _, print| {
            if table.find(print).is_none() {
                table.insert(print, entry);
                new += 1;
            }
            Ok::<_, Infallible>(())
        });
        new
    }
}
