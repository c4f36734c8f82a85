//! Reads the parties' ledgers for the audit, all at once.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arma_client::{Client, ReadOptions};
use arma_wire::{BlockNumber, PartyId};

use super::{Ledger, Record};
use crate::Error;
use crate::error::resume;
use crate::workload::Workload;

/// How long a party may serve no further block. One that lags has to catch up first.
const PATIENCE: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_millis(50);

pub(crate) struct Reading<'a> {
    pub(crate) client: &'a Client,
    pub(crate) workload: &'a Workload,
    pub(crate) issued: u64,
    pub(crate) blocks: RangeInclusive<BlockNumber>,
}

impl Reading<'_> {
    /// `watch` hears how many blocks have been read, of all parties together.
    pub(crate) fn of(
        &self,
        parties: &[PartyId],
        mut watch: impl FnMut(u64) -> Result<(), Error>,
    ) -> Result<Vec<Ledger>, Error> {
        let (done, is_cancelled) = (&AtomicU64::new(0), &AtomicBool::new(false));
        std::thread::scope(|scope| {
            let start = |&party| scope.spawn(move || (party, self.read(party, done, is_cancelled)));
            let readers = Vec::from_iter(parties.iter().map(start));
            while !readers.iter().all(|reader| reader.is_finished()) {
                watch(done.load(Relaxed)).inspect_err(|_| is_cancelled.store(true, Relaxed))?;
                std::thread::sleep(TICK);
            }
            Ok(readers.into_iter().map(|reader| resume(reader.join())).collect())
        })
    }

    fn read(
        &self,
        party: PartyId,
        done: &AtomicU64,
        is_cancelled: &AtomicBool,
    ) -> Result<Record, String> {
        let open = |from| {
            let options = ReadOptions::default().starting_at(from).party(party).follow(true);
            self.client.reader(options).map_err(|error| error.to_string())
        };
        let (mut reader, mut record) = (open(*self.blocks.start())?, Record::default());
        let mut served_at = Instant::now();
        while reader.cursor() <= *self.blocks.end() && !is_cancelled.load(Relaxed) {
            match reader.next_within(TICK) {
                Ok(Some(block)) => {
                    record.note_header(block.header());
                    for transaction in block.transactions() {
                        record.note_transaction(transaction.bytes(), self.workload, self.issued);
                    }
                    done.fetch_add(1, Relaxed);
                    served_at = Instant::now();
                }
                Ok(None) if served_at.elapsed() < PATIENCE => {}
                Ok(None) => {
                    return Err(format!("it served no block {} in {PATIENCE:?}", reader.cursor()));
                }
                Err(arma_client::Error::Gone { first, .. }) if first <= *self.blocks.end() => {
                    (record.is_pruned, record.head) = (true, None);
                    record.lasts.clear();
                    reader = open(first)?;
                }
                Err(error) => return Err(error.to_string()),
            }
        }
        Ok(record)
    }
}
