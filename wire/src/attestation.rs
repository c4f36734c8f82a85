//! What batchers tell consenters: shares and complaints, and complete sets of them.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

use crate::archive::Archivable;
use crate::signing::Kind;
use crate::{
    BatchHeader, BlockNumber, Change, Claim, ConfigNumber, Endorsement, Network, PartyId, ShardId,
    Signature, Signer, Statement, Term,
};

/// A batcher's word that it checked a batch and synced it to its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Share {
    pub batch: BatchHeader,
    pub signer: PartyId,
    pub signature: Signature,
}

impl Share {
    pub fn sign(batch: BatchHeader, signer: &Signer) -> Self {
        let signature = signer.sign(&Self::statement(signer.network(), &batch));
        Self { batch, signer: signer.party(), signature }
    }

    /// `None` if the network has no such batcher.
    pub fn claim(&self, network: &Network) -> Option<Claim> {
        let batcher = self.signer.batcher(self.batch.place.shard);
        network.claim(batcher, Self::statement(network, &self.batch), self.signature)
    }

    fn statement(network: &Network, batch: &BatchHeader) -> Statement {
        Statement::new(network.id(), Kind::Share, &[&batch.id().0])
    }
}

/// Why a batcher wants another primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Grievance {
    Censored,
    Unreachable,
    Forked,
    WrongDigest,
    OverLimits,
    MalformedTransaction,
    WrongShard,
    RepeatedTransaction,
    FalseSignature,
}

impl fmt::Display for Grievance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Censored => "a forwarded transaction stayed unordered",
            Self::Unreachable => "the primary was out of reach with work waiting",
            Self::Forked => "the primary sent batches that fork the chain",
            Self::WrongDigest => "a batch did not match its digest",
            Self::OverLimits => "a batch was empty or over the limits",
            Self::MalformedTransaction => "a batch held a malformed transaction",
            Self::WrongShard => "a batch held another shard's transaction",
            Self::RepeatedTransaction => "a batch repeated a transaction",
            Self::FalseSignature => "a batch held a transaction with a false signature",
        })
    }
}

/// A batcher's vote to end a term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Complaint {
    pub config: ConfigNumber,
    pub shard: ShardId,
    pub term: Term,
    /// The last block that the complainer applied. The complaint lapses some blocks later.
    pub block: BlockNumber,
    pub grievance: Grievance,
    pub signer: PartyId,
    pub signature: Signature,
}

impl Complaint {
    pub fn sign(
        shard: ShardId,
        term: Term,
        block: BlockNumber,
        grievance: Grievance,
        signer: &Signer,
    ) -> Self {
        let (config, signature) = (signer.network().config_number(), Signature([0; 64]));
        let unsigned =
            Self { config, shard, term, block, grievance, signer: signer.party(), signature };
        Self { signature: signer.sign(&unsigned.statement(signer.network())), ..unsigned }
    }

    /// `None` if the network has no such batcher.
    pub fn claim(&self, network: &Network) -> Option<Claim> {
        network.claim(self.signer.batcher(self.shard), self.statement(network), self.signature)
    }

    fn statement(&self, network: &Network) -> Statement {
        let subject = (self.config, self.shard, self.term, self.block, self.grievance);
        Statement::new(network.id(), Kind::Complaint, &[&subject.to_archive()])
    }
}

/// Enough distinct signers to order a batch or end a term, listed by rising party; or a change.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Set {
    Shares(BatchHeader, Vec<Endorsement>),
    Complaints(Vec<Complaint>),
    Change(Change),
}

impl Set {
    /// The set's shares, if it holds any.
    pub fn shares(&self) -> impl Iterator<Item = Share> {
        let shares = match self {
            Self::Shares(batch, endorsements) => Some((*batch, endorsements)),
            Self::Complaints(_) | Self::Change(_) => None,
        };
        shares.into_iter().flat_map(|(batch, endorsements)| {
            endorsements.iter().map(move |e| Share {
                batch,
                signer: e.party,
                signature: e.signature,
            })
        })
    }

    /// The set's complaints, if it holds any.
    pub fn complaints(&self) -> &[Complaint] {
        match self {
            Self::Shares(..) | Self::Change(_) => &[],
            Self::Complaints(complaints) => complaints,
        }
    }

    /// One claim for each share or complaint. [`Network::check_change`] verifies a change.
    pub fn claims(&self, network: &Network) -> impl Iterator<Item = Option<Claim>> {
        let complaints = self.complaints().iter().map(|complaint| complaint.claim(network));
        self.shares().map(|share| share.claim(network)).chain(complaints)
    }
}
