//! Block headers and their certificates: the part of the ledger that consensus writes.

use rkyv::{Archive, Deserialize, Serialize};

use crate::archive::Archivable;
use crate::{
    Batch, BatchId, BlockNumber, ConfigNumber, Digest, Grievance, HeaderHash, Height, Network,
    PartyId, Round, ShardId, Signature, Term, Timestamp, Vote, VoteKind,
};

/// One decision. It holds all the state that the next decision needs.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Header {
    pub number: BlockNumber,
    pub previous: HeaderHash,
    /// The config under which it was made, and whose quorum certifies it.
    pub config: ConfigNumber,
    /// The digest of the [`crate::Change`] that it applies, after its batches and term changes.
    /// That ends the config, and raises every shard's term once more.
    pub change: Option<Digest>,
    /// Who first proposed this header, and in which round.
    pub proposer: PartyId,
    pub round: Round,
    /// The hash of the sets that justified it, and any [time](Self::time).
    pub sets: Digest,
    /// The block's transactions are those of these batches, in this order.
    pub batches: Vec<OrderedBatch>,
    pub term_changes: Vec<TermChange>,
    /// Each shard after this block.
    pub shards: Vec<ShardState>,
    pub skipped: Vec<Skipped>,
    /// Totals over the ledger up to and including this block.
    pub total_transactions: u64,
    pub total_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct OrderedBatch {
    pub shard: ShardId,
    pub height: Height,
    pub id: BatchId,
    pub count: u32,
}

impl OrderedBatch {
    /// Whether `batch` is this one, down to its last byte.
    pub fn is_met_by(&self, batch: &Batch) -> bool {
        batch.id() == self.id && batch.is_intact()
    }
}

/// The complaints that ended a term.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct TermChange {
    pub shard: ShardId,
    pub ended: Term,
    pub complaints: Vec<(PartyId, Grievance)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ShardState {
    pub term: Term,
    /// The newest ordered batch.
    pub height: Height,
    pub head: BatchId,
}

/// A party that missed its turn to propose, and goes last until block `until`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Skipped {
    pub party: PartyId,
    pub until: BlockNumber,
}

impl Header {
    /// Block 0, which follows from the config alone and needs no certificate.
    pub fn genesis(network: &Network) -> Self {
        let seed = network.id().0;
        Self {
            number: BlockNumber(0),
            previous: HeaderHash(seed),
            config: ConfigNumber(0),
            change: None,
            proposer: PartyId(0),
            round: Round(0),
            sets: Digest::default(),
            batches: Vec::new(),
            term_changes: Vec::new(),
            // Starting each chain at the network id keeps other networks' batches out of it.
            shards: network
                .shards()
                .map(|_| ShardState { head: BatchId(seed), ..ShardState::default() })
                .collect(),
            skipped: Vec::new(),
            total_transactions: 0,
            total_bytes: 0,
        }
    }

    pub fn hash(&self) -> HeaderHash {
        HeaderHash(self.digest_as("arma header").0)
    }

    /// `None` for a block from before the network's upgrade from release 0.1.0.
    pub fn time(&self) -> Option<Timestamp> {
        Timestamp::stamped_on(&self.sets)
    }

    /// The config of the next block.
    pub fn config_after(&self) -> ConfigNumber {
        self.config.plus(self.change.is_some().into())
    }

    pub fn shard(&self, shard: ShardId) -> ShardState {
        self.shards.get(shard.index()).copied().unwrap_or_default()
    }

    pub fn batches_of(&self, shard: ShardId) -> impl Iterator<Item = &OrderedBatch> {
        self.batches.iter().filter(move |batch| batch.shard == shard)
    }

    /// Checks that this header comes right after `previous`.
    pub fn follows(&self, previous: &Self) -> Result<(), ChainError> {
        if self.number != previous.number.next() {
            return Err(ChainError::Gap { expected: previous.number.next(), found: self.number });
        }
        if self.previous != previous.hash() {
            return Err(ChainError::Unlinked(self.number));
        }
        if previous.time().is_some() && self.time() <= previous.time() {
            return Err(ChainError::TimeStandsStill(self.number));
        }
        if self.config != previous.config_after() {
            return Err(ChainError::OtherConfig(self.number, self.config));
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Endorsement {
    pub party: PartyId,
    pub signature: Signature,
}

/// A quorum's precommits for a header, by rising party. Two correct nodes may hold different
/// certificates for one header.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Certificate {
    pub round: Round,
    pub precommits: Vec<Endorsement>,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct CertifiedHeader {
    pub header: Header,
    pub certificate: Certificate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChainError {
    #[error("block {found} stands where block {expected} belongs")]
    Gap { expected: BlockNumber, found: BlockNumber },
    #[error("block {0} does not name the hash of the block before it")]
    Unlinked(BlockNumber),
    #[error("block {0} belongs to config {1}, which is not the one in force")]
    OtherConfig(BlockNumber, ConfigNumber),
    #[error("block {0} belongs to config {1}, and the step to that config is missing")]
    UnknownConfig(BlockNumber, ConfigNumber),
    #[error("block {0} does not apply the change that comes with it")]
    FalseChange(BlockNumber),
    #[error("the certificate of block {0} has {1} signatures, and needs {2}")]
    TooFewSigners(BlockNumber, usize, usize),
    #[error("the certificate of block {0} lists a party twice or out of order")]
    SignersNotDistinct(BlockNumber),
    #[error("the certificate of block {0} has a false signature of party {1}")]
    FalseSignature(BlockNumber, PartyId),
    #[error("block {0} is no later in time than the block before it")]
    TimeStandsStill(BlockNumber),
}

impl CertifiedHeader {
    /// Checks the certificate, under whichever of the network's configs the block belongs to. The
    /// link to the block before is for [`Header::follows`].
    pub fn verify(&self, network: &Network) -> Result<(), ChainError> {
        let (block, precommits) = (self.header.number, &self.certificate.precommits);
        let network = self.config_in(network)?;
        if precommits.len() < network.quorum() {
            return Err(ChainError::TooFewSigners(block, precommits.len(), network.quorum()));
        }
        if !precommits.is_sorted_by(|a, b| a.party < b.party) {
            return Err(ChainError::SignersNotDistinct(block));
        }
        match self.votes().find(|vote| !network.holds(vote.claim(network))) {
            Some(vote) => Err(ChainError::FalseSignature(block, vote.signer)),
            None => Ok(()),
        }
    }

    /// A config's keys certify nothing beyond the header that ended it.
    fn config_in<'a>(&self, newest: &'a Network) -> Result<&'a Network, ChainError> {
        let Header { number: block, config, change, .. } = self.header;
        let network = newest.at(config).ok_or(ChainError::UnknownConfig(block, config))?;
        let last = newest.at(config.next()).and_then(Network::step).map(|it| &it.certified.header);
        let is_within = last
            .is_none_or(|last| (block < last.number && change.is_none()) || *last == self.header);
        if block > network.since() && is_within {
            Ok(network)
        } else {
            Err(ChainError::OtherConfig(block, config))
        }
    }

    /// The precommits that the certificate stands for.
    pub fn votes(&self) -> impl Iterator<Item = Vote> {
        let (block, value) = (self.header.number, Some(self.header.hash()));
        self.certificate.precommits.iter().map(move |precommit| Vote {
            kind: VoteKind::Precommit,
            block,
            round: self.certificate.round,
            value,
            signer: precommit.party,
            signature: precommit.signature,
        })
    }
}
