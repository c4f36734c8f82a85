//! Judges whether every accepted transaction is in every ledger, once and unchanged. No I/O.
//!
//! Each ledger is streamed into a [`Record`]. Blocks are linked by hash, so ledgers that end in
//! the same header are equal, also in a part that a size limit has since removed.

pub(crate) mod ledgers;
pub(crate) mod receipts;
#[cfg(test)]
mod tests;

use arma_wire::{BlockNumber, Header, HeaderHash, PartyId};

use crate::Audit;
use crate::bitmap::Bitmap;
use crate::workload::{Identity, Workload};

/// What one pass over a ledger has found.
#[derive(Clone, Debug, Default)]
pub(crate) struct Record {
    pub(crate) seen: Bitmap,
    duplicated: u64,
    altered: u64,
    foreign: u64,
    out_of_order: u64,
    /// For each session, the last sequence number.
    lasts: Vec<Option<u64>>,
    pub(crate) head: Option<(BlockNumber, HeaderHash)>,
    /// The first block that did not extend the one before it.
    unlinked: Option<BlockNumber>,
    /// The start of the run had left this ledger.
    pub(crate) is_pruned: bool,
}

impl Record {
    pub(crate) fn note_header(&mut self, header: &Header) {
        if self
            .head
            .is_some_and(|(number, hash)| (number.next(), hash) != (header.number, header.previous))
        {
            self.unlinked.get_or_insert(header.number);
        }
        self.head = Some((header.number, header.hash()));
    }

    /// Gives the sequence number of a transaction of the run that is seen for the first time.
    #[inline]
    pub(crate) fn note_transaction(
        &mut self,
        transaction: &[u8],
        workload: &Workload,
        issued: u64,
    ) -> Option<u64> {
        match workload.identify(transaction, issued) {
            Identity::Own(sequence) if self.seen.insert(sequence) => {
                workload
                    .sessions
                    .into_iter()
                    .for_each(|sessions| self.note_order(sequence, sessions));
                return Some(sequence);
            }
            Identity::Own(_) => self.duplicated += 1,
            Identity::Altered => self.altered += 1,
            Identity::Foreign => self.foreign += 1,
        }
        None
    }

    fn note_order(&mut self, sequence: u64, sessions: u64) {
        self.lasts.resize(sessions as usize, None);
        let is_next = match self.lasts[(sequence % sessions) as usize].replace(sequence) {
            Some(last) => sequence == last + sessions,
            None => sequence < sessions || self.is_pruned,
        };
        self.out_of_order += u64::from(!is_next);
    }
}

/// A party's ledger up to the block at which the live reader stopped, or why it could not be read.
pub(crate) type Ledger = (PartyId, Result<Record, String>);

/// `live` is what the measuring reader saw. `is_exclusive`: nobody else sent transactions.
pub(crate) fn judge(
    accepted: &Bitmap,
    live: &Record,
    ledgers: &[Ledger],
    is_exclusive: bool,
) -> Audit {
    let read =
        || ledgers.iter().filter_map(|(party, record)| Some((*party, record.as_ref().ok()?)));
    let records = || read().map(|(_, record)| record).chain([live]);
    let worst = |count: &dyn Fn(&Record) -> u64| records().map(count).max().unwrap_or(0);
    let missing = |record: &Record| {
        if record.is_pruned { 0 } else { accepted.without(&record.seen).count() as u64 }
    };
    let mut audit = Audit {
        accepted: accepted.count(),
        ordered: live.seen.count(),
        lost: worst(&missing),
        duplicated: worst(&|record| record.duplicated),
        altered: worst(&|record| record.altered),
        foreign: worst(&|record| record.foreign),
        out_of_order: worst(&|record| record.out_of_order),
        audited_parties: read().map(|(party, _)| party).collect(),
        problems: Vec::new(),
    };
    let counts = [
        (audit.lost, "accepted and lost"),
        (audit.duplicated, "ordered again"),
        (audit.altered, "ordered with altered bytes"),
        (audit.out_of_order, "ordered out of its session's order"),
        (if is_exclusive { audit.foreign } else { 0 }, "ordered and never sent"),
    ];
    let problems = &mut audit.problems;
    for (count, what) in counts.into_iter().filter(|(count, _)| *count > 0) {
        problems.push(format!(
            "{count} {} {what}",
            if count == 1 { "transaction was" } else { "transactions were" }
        ));
    }
    if let Some(block) = live.unlinked {
        problems.push(format!("block {block} does not extend the block that was read before it"));
    }
    for (party, record) in ledgers {
        match record {
            Err(reason) => {
                problems.push(format!("the ledger of party {party} cannot be read: {reason}"))
            }
            Ok(record) if record.head != live.head || record.unlinked.is_some() => {
                problems.push(format!(
                    "the ledger of party {party} differs from what was read during the run"
                ));
            }
            Ok(_) => {}
        }
    }
    if ledgers.is_empty() {
        problems.push("no party's ledger could be read".into());
    }
    if accepted.count() == 0 {
        problems.push("no transaction was accepted".into());
    }
    audit
}
