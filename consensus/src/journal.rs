//! The records of a consenter's write-ahead log.
//!
//! The records under one block's key are `Begin`, any number of `Steps`, then `Decision`. So the
//! last record of a key serves a lagging peer, and the records of the last key are all that a
//! restart needs.

use arma_wire::BlockNumber;
use arma_wire::archive::{Archivable, Malformed};
use arma_wire::{CertifiedHeader, Proposal, Round, RoundProof, Vote};
use rkyv::{Archive, Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Archive, Serialize, Deserialize)]
pub enum Record {
    /// The block before. Block 1 has none.
    Begin(CertifiedHeader),
    Steps(Vec<Step>),
    Decision(CertifiedHeader),
    /// After a `Decision`, at a clean stop: this life has signed nothing beyond it.
    Stopped(CertifiedHeader),
}

/// An input that moved Malachite, which derives the same votes from the same inputs.
#[derive(Clone, Debug, PartialEq, Archive, Serialize, Deserialize)]
pub enum Step {
    Proposal(Box<Proposal>),
    Vote(Vote),
    Polka(RoundProof),
    TimedOut(Round, Wait),
}

/// What a consenter waits for in a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Wait {
    Proposal,
    Prevotes,
    Precommits,
}

/// Where a consenter left off.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Resumed {
    /// `None` before block 1 is decided.
    pub last: Option<CertifiedHeader>,
    /// Taken toward the block after `last`.
    pub(crate) steps: Vec<Step>,
    /// The last block in whose first round it may have signed what the journal lacks.
    pub(crate) unsure_through: BlockNumber,
}

impl Resumed {
    /// Reads the records under the journal's last `key`.
    pub fn from_records(key: BlockNumber, records: &[impl AsRef<[u8]>]) -> Result<Self, Malformed> {
        let (mut resumed, mut is_clean) = (Self::default(), false);
        for record in records {
            let record = Record::from_archive(record.as_ref())?;
            is_clean = matches!(record, Record::Stopped(_));
            match record {
                Record::Begin(last) => resumed.last = Some(last),
                Record::Steps(steps) => resumed.steps.extend(steps),
                Record::Decision(last) | Record::Stopped(last) => {
                    resumed = Self { last: Some(last), ..Self::default() }
                }
            }
        }
        Ok(Self { unsure_through: if is_clean { BlockNumber(0) } else { key.next() }, ..resumed })
    }
}
