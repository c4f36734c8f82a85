//! Proof that a transaction is at a position, for someone who has only the genesis config.
//!
//! It is a chain of four links: the config steps lead to the config that certifies the header, the
//! header names the batch, the batch's digest is the root of a BLAKE3 tree, and an excerpt of that
//! tree holds the transaction and the two offsets that bound it. The offsets keep part of a
//! transaction, or two together, from passing for one.
//!
//! As text it is one line: `arma-proof-1`, a space, and its archive in padded base64. For a batch
//! `with_runs` the last link is another, and the label is `arma-proof-2`.

mod excerpt;
mod with_runs;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use rkyv::{Archive, Deserialize, Serialize};

use self::with_runs::Path;
use crate::{
    Batch, BatchHeader, BlockNumber, CertifiedHeader, ChainError, ConfigNumber, ConfigStep,
    Network, PublicKey, SessionName, Timestamp, Transactions, text,
};

const LABEL: &str = "arma-proof-1 ";
const LABEL_WITH_RUNS: &str = "arma-proof-2 ";
const OFFSET_BYTES: usize = Transactions::size_of_one(0);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof(Form);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Form {
    Plain(Links<PlainPath>),
    WithRuns(Links<Path>),
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
struct Links<P> {
    steps: Vec<ConfigStep>,
    certified: CertifiedHeader,
    batch: BatchHeader,
    path: P,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
struct PlainPath {
    /// The transaction's index in its batch, and where its bytes start and end there.
    index: u32,
    start: u32,
    end: u32,
    excerpt: Vec<u8>,
}

/// What a proof shows.
#[derive(Clone, Debug)]
pub struct Proven {
    pub block: BlockNumber,
    /// Within the block.
    pub index: u32,
    pub time: Option<Timestamp>,
    pub payload: Vec<u8>,
    pub signer: Option<PublicKey>,
    /// Its session, and its number there.
    pub in_session: Option<(SessionName, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProofError {
    #[error(
        "it is not one line that starts with `arma-proof-1` or `arma-proof-2`, as `arma prove` writes"
    )]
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
        let steps = network.steps_after(ConfigNumber(0)).into_iter();
        let steps = steps.take(certified.header.config.0 as usize).cloned().collect();
        let (certified, header) = (certified.clone(), *batch.header());
        Self(if batch.has_runs() {
            Form::WithRuns(Links { steps, certified, batch: header, path: Path::new(batch, index) })
        } else {
            Form::Plain(Links {
                steps,
                certified,
                batch: header,
                path: PlainPath::new(batch, index),
            })
        })
    }

    /// Well-formed, and otherwise unchecked. Each proof has just one spelling, but for a byte-order
    /// mark, line endings and blank lines.
    pub fn parse(file: &[u8]) -> Result<Self, ProofError> {
        let (label, digits) = text::only_line(file)
            .and_then(|line| line.split_at_checked(LABEL.len()))
            .ok_or(ProofError::NotAProof)?;
        match label {
            LABEL => text::from_base64(digits).map(Form::Plain),
            LABEL_WITH_RUNS => text::from_base64(digits).map(Form::WithRuns),
            _ => return Err(ProofError::NotAProof),
        }
        .map(Self)
        .ok_or(ProofError::Malformed)
    }

    /// `known` is the network's first config, or any later one.
    pub fn check(&self, known: &Arc<Network>) -> Result<Proven, ProofError> {
        match &self.0 {
            Form::Plain(it) => {
                it.check(known, it.path.index, it.path.follow(&it.batch).map(|bytes| (bytes, None)))
            }
            Form::WithRuns(it) => it.check(known, it.path.index, it.path.follow(&it.batch)),
        }
    }
}

impl<P> Links<P> {
    /// `found` is what the path leads to, at `index` in the batch.
    fn check(
        &self,
        known: &Arc<Network>,
        index: u32,
        found: Option<with_runs::Found>,
    ) -> Result<Proven, ProofError> {
        let header = &self.certified.header;
        // Following would pass over a step that is out of place, and leave it unverified.
        if !self.steps.iter().map(|step| step.number().0).eq(1..=header.config.0) {
            return Err(ProofError::Malformed);
        }
        let genesis = known.in_force_after(BlockNumber(0));
        let network = genesis.follow(&self.steps)?;
        self.certified.verify(&network)?;
        // A later config shows where the proof's own one ended.
        self.certified.verify(&*known.follow(&self.steps)?)?;

        let id = self.batch.id();
        let place = header.batches.iter().position(|batch| batch.id == id);
        let before = &header.batches[..place.ok_or(ProofError::OtherBatch)?];
        let (bytes, in_run) = found.ok_or(ProofError::NotInBatch)?;
        let (payload, signer) = match in_run {
            Some((run, _)) => (bytes, network.clients.get(&run.session.client).copied()),
            None => (network.payload_of(&bytes).to_vec(), network.client_of(&bytes)),
        };
        Ok(Proven {
            block: header.number,
            index: before.iter().fold(index, |sum, batch| sum.saturating_add(batch.count)),
            time: header.time(),
            payload,
            signer,
            in_session: in_run.map(|(run, number)| (run.session.name, number)),
        })
    }
}

impl PlainPath {
    fn new(batch: &Batch, index: u32) -> Self {
        let (list, at) = (batch.transactions(), index as usize);
        let start: usize = list.iter().take(at).map(<[u8]>::len).sum();
        let (start, end) = (start as u32, (start + list.get(at).len()) as u32);
        let path = Self { index, start, end, excerpt: Vec::new() };
        let wanted = path.wanted(batch.header()).expect("a transaction lies within its batch");
        Self { excerpt: excerpt::cut(batch.contents(), &wanted), ..path }
    }

    fn follow(&self, batch: &BatchHeader) -> Option<Vec<u8>> {
        let (digest, parts) =
            excerpt::open(&self.excerpt, batch.size_bytes as usize, &self.wanted(batch)?)?;
        let [transaction, offsets] = <[_; 2]>::try_from(parts).ok()?;
        // The first transaction starts at 0, which the batch does not write down.
        let unwritten = if self.index == 0 { &[0; OFFSET_BYTES][..] } else { &[] };
        let bounds = [self.start, self.end].map(u32::to_le_bytes);
        let is_whole = [unwritten, &offsets].concat() == bounds.as_flattened();
        (digest == batch.digest && is_whole).then_some(transaction)
    }

    /// The transaction, and the offsets at which the one before it and it itself end.
    fn wanted(&self, batch: &BatchHeader) -> Option<[Range<usize>; 2]> {
        let (index, count) = (self.index as usize, batch.count as usize);
        let table = (batch.size_bytes as usize).checked_sub(count.checked_mul(OFFSET_BYTES)?)?;
        let offset = |index: usize| table + OFFSET_BYTES * index;
        (index < count).then(|| {
            let offsets = offset(index.saturating_sub(1))..offset(index + 1);
            [self.start as usize..self.end as usize, offsets]
        })
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Form::Plain(links) => write!(f, "{LABEL}{}", text::to_base64(links)),
            Form::WithRuns(links) => write!(f, "{LABEL_WITH_RUNS}{}", text::to_base64(links)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::BatchPlace;

    /// A forger's best try: any bounds and index, with the true excerpt for them.
    #[test]
    fn no_run_of_bytes_but_a_whole_transaction_at_its_own_index_is_in_the_batch() {
        let (config, shard, term, height, previous) = Default::default();
        let place = BatchPlace { config, shard, term, height, previous };
        let batch = Batch::seal(place, ["buy 1", "sell 10", "\x05\0\0\0"].iter().collect());
        let mut proof =
            PlainPath { index: 0, start: 0, end: 0, excerpt: batch.contents().to_vec() };
        let mut held = Vec::new();
        for case in 0..5 * 32 * 32 {
            (proof.index, proof.start, proof.end) = (case / 1024, case / 32 % 32, case % 32);
            held.extend(proof.follow(batch.header()).map(|transaction| (proof.index, transaction)));
        }
        let whole = (0..).zip(batch.transactions().iter().map(<[u8]>::to_vec));
        assert_eq!(held, Vec::from_iter(whole));
    }
}
