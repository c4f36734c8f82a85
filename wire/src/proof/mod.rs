//! Proof that a transaction is at a position, for someone who has only the genesis config.
//!
//! It is a chain of four links: the config steps lead to the config that certifies the header, the
//! header names the batch, the batch's digest is the root of a BLAKE3 tree, and an excerpt of that
//! tree holds the transaction and the two offsets that bound it. The offsets keep part of a
//! transaction, or two together, from passing for one.
//!
//! As text it is one line: `arma-proof-1`, a space, and its archive in padded base64.

mod excerpt;

use std::fmt;
use std::sync::Arc;

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use rkyv::{Archive, Deserialize, Serialize};

use self::excerpt::Wanted;
use crate::archive::Archivable;
use crate::{
    Batch, BatchHeader, BlockNumber, CertifiedHeader, ChainError, ConfigNumber, ConfigStep,
    Network, Transactions, text,
};

const LABEL: &str = "arma-proof-1 ";
const OFFSET_BYTES: usize = Transactions::size_of_one(0);

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Proof {
    steps: Vec<ConfigStep>,
    certified: CertifiedHeader,
    batch: BatchHeader,
    /// The transaction's index in its batch, and where its bytes start and end there.
    index: u32,
    start: u32,
    end: u32,
    excerpt: Vec<u8>,
}

/// What a proof shows.
#[derive(Clone, Debug)]
pub struct Proven {
    /// With all configs up to the block's.
    pub network: Arc<Network>,
    pub block: BlockNumber,
    /// Within the block.
    pub index: u32,
    pub transaction: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProofError {
    #[error("it is not one line that starts with `{}`, as `arma prove` writes", LABEL.trim_end())]
    NotAProof,
    #[error("it is damaged")]
    Malformed,
    #[error("it is damaged, forged or for another network: {0}")]
    Uncertified(#[from] ChainError),
    #[error("its block does not order its batch")]
    OtherBatch,
    #[error("its batch does not hold these bytes as one whole transaction")]
    NotInBatch,
}

impl Proof {
    /// For transaction `index` of a batch that the header orders.
    ///
    /// # Panics
    /// If the batch has no such transaction.
    pub fn new(network: &Network, certified: &CertifiedHeader, batch: &Batch, index: u32) -> Self {
        let (list, at) = (batch.transactions(), index as usize);
        let start: usize = list.iter().take(at).map(<[u8]>::len).sum();
        let steps = network.steps_after(ConfigNumber(0)).into_iter();
        let mut proof = Self {
            steps: steps.take(certified.header.config.0 as usize).cloned().collect(),
            certified: certified.clone(),
            batch: *batch.header(),
            index,
            start: start as u32,
            end: (start + list.get(at).len()) as u32,
            excerpt: Vec::new(),
        };
        let wanted = proof.wanted().expect("a transaction lies within its batch");
        proof.excerpt = excerpt::cut(list.contents(), &wanted);
        proof
    }

    /// Well-formed, and otherwise unchecked. Each proof has just one spelling, but for a byte-order
    /// mark, line endings and blank lines.
    pub fn parse(file: &[u8]) -> Result<Self, ProofError> {
        let text = text::decode(file).map_err(|_| ProofError::NotAProof)?;
        let mut lines = text.lines().filter(|line| !line.trim().is_empty());
        let line = lines.next().filter(|_| lines.next().is_none());
        let digits = line.and_then(|line| line.strip_prefix(LABEL)).ok_or(ProofError::NotAProof)?;
        let archive = BASE64_STANDARD.decode(digits).map_err(|_| ProofError::Malformed)?;
        let proof = Self::from_archive(&archive).ok();
        proof.filter(|proof| proof.to_archive() == archive).ok_or(ProofError::Malformed)
    }

    /// `genesis` is the network's first config.
    pub fn check(&self, genesis: &Arc<Network>) -> Result<Proven, ProofError> {
        let header = &self.certified.header;
        // Following would pass over a step that is out of place, and leave it unverified.
        if !self.steps.iter().map(|step| step.number().0).eq(1..=header.config.0) {
            return Err(ProofError::Malformed);
        }
        let network = genesis.follow(&self.steps)?;
        self.certified.verify(&network)?;

        let id = self.batch.id();
        let place = header.batches.iter().position(|batch| batch.id == id);
        let before = &header.batches[..place.ok_or(ProofError::OtherBatch)?];
        let transaction = self.transaction().ok_or(ProofError::NotInBatch)?;
        let index = before.iter().fold(self.index, |sum, batch| sum.saturating_add(batch.count));
        Ok(Proven { network, block: header.number, index, transaction })
    }

    fn transaction(&self) -> Option<Vec<u8>> {
        let (digest, [transaction, offsets]) =
            excerpt::open(&self.excerpt, self.batch.size_bytes as usize, &self.wanted()?)?;
        // The first transaction starts at 0, which the batch does not write down.
        let unwritten = if self.index == 0 { &[0; OFFSET_BYTES][..] } else { &[] };
        let bounds = [self.start, self.end].map(u32::to_le_bytes);
        let is_whole = [unwritten, &offsets].concat() == bounds.as_flattened();
        (digest == self.batch.digest && is_whole).then_some(transaction)
    }

    /// The transaction, and the offsets at which the one before it and it itself end.
    fn wanted(&self) -> Option<Wanted> {
        let (index, count) = (self.index as usize, self.batch.count as usize);
        let table =
            (self.batch.size_bytes as usize).checked_sub(count.checked_mul(OFFSET_BYTES)?)?;
        let offset = |index: usize| table + OFFSET_BYTES * index;
        (index < count).then(|| {
            let offsets = offset(index.saturating_sub(1))..offset(index + 1);
            [self.start as usize..self.end as usize, offsets]
        })
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{LABEL}{}", BASE64_STANDARD.encode(self.to_archive()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{BatchPlace, Certificate, Header, OrderedBatch};

    /// A forger's best try: any bounds and index, with the true excerpt for them.
    #[test]
    fn no_run_of_bytes_but_a_whole_transaction_at_its_own_index_is_in_the_batch() {
        let (config, shard, term, height, previous) = Default::default();
        let place = BatchPlace { config, shard, term, height, previous };
        let batch = Batch::seal(place, ["buy 1", "sell 10", "\x05\0\0\0"].iter().collect());
        let (number, previous, proposer, round, sets) = Default::default();
        let header = Header {
            number,
            previous,
            config,
            change: None,
            proposer,
            round,
            sets,
            batches: vec![OrderedBatch { shard, height, id: batch.id(), count: 3 }],
            term_changes: Vec::new(),
            shards: Vec::new(),
            skipped: Vec::new(),
            total_transactions: 0,
            total_bytes: 0,
        };
        let certificate = Certificate { round, precommits: Vec::new() };
        let mut proof = Proof {
            steps: Vec::new(),
            certified: CertifiedHeader { header, certificate },
            batch: *batch.header(),
            index: 0,
            start: 0,
            end: 0,
            excerpt: batch.transactions().contents().to_vec(),
        };
        let mut held = Vec::new();
        for case in 0..5 * 32 * 32 {
            (proof.index, proof.start, proof.end) = (case / 1024, case / 32 % 32, case % 32);
            held.extend(proof.transaction().map(|transaction| (proof.index, transaction)));
        }
        let whole = (0..).zip(batch.transactions().iter().map(<[u8]>::to_vec));
        assert_eq!(held, Vec::from_iter(whole));
    }
}
