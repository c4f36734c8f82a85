//! What consenters tell each other while they decide a block.

use rkyv::{Archive, Deserialize, Serialize};

use crate::archive::Archivable;
use crate::signing::Kind;
use crate::{
    BlockNumber, Claim, Digest, Header, HeaderHash, Network, PartyId, Round, Set, Signature,
    Signer, Statement, Timestamp,
};

/// A header with the sets that justify it. Votes name it by the header's hash.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Value {
    pub header: Header,
    pub sets: Vec<Set>,
}

impl Value {
    /// What a header's `sets` field holds for these sets and this time.
    pub fn digest_of(sets: &Vec<Set>, time: Option<Timestamp>) -> Digest {
        let digest = sets.digest_as("arma sets");
        time.map_or(digest, |time| time.stamp(digest))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Proposal {
    pub round: Round,
    /// The earlier round in which a quorum prevoted for this value, if any.
    pub valid_round: Option<Round>,
    pub value: Value,
    pub signer: PartyId,
    pub signature: Signature,
}

impl Proposal {
    pub fn sign(round: Round, valid_round: Option<Round>, value: Value, signer: &Signer) -> Self {
        let signature = Signature([0; 64]);
        let unsigned = Self { round, valid_round, value, signer: signer.party(), signature };
        Self { signature: signer.sign(&unsigned.statement(signer.network())), ..unsigned }
    }

    pub fn block(&self) -> BlockNumber {
        self.value.header.number
    }

    /// `None` if the network has no such consenter.
    pub fn claim(&self, network: &Network) -> Option<Claim> {
        network.claim(self.signer.consenter(), self.statement(network), self.signature)
    }

    fn statement(&self, network: &Network) -> Statement {
        let subject = (self.round, self.valid_round, self.value.header.hash());
        Statement::new(network.id(), Kind::Proposal, &[&subject.to_archive()])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Archive, Serialize, Deserialize)]
pub enum VoteKind {
    Prevote,
    Precommit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Vote {
    pub kind: VoteKind,
    pub block: BlockNumber,
    pub round: Round,
    /// `None` is a vote for no value in this round.
    pub value: Option<HeaderHash>,
    pub signer: PartyId,
    pub signature: Signature,
}

impl Vote {
    pub fn sign(
        kind: VoteKind,
        block: BlockNumber,
        round: Round,
        value: Option<HeaderHash>,
        signer: &Signer,
    ) -> Self {
        let signature = Signature([0; 64]);
        let unsigned = Self { kind, block, round, value, signer: signer.party(), signature };
        Self { signature: signer.sign(&unsigned.statement(signer.network())), ..unsigned }
    }

    /// Whether it is the one vote of a block that may leave unsynced. After a restart a correct party
    /// may have signed nil there as well as a value, though never two values.
    pub fn is_first_prevote(&self) -> bool {
        self.round == Round(0) && self.kind == VoteKind::Prevote
    }

    /// `None` if the network has no such consenter.
    pub fn claim(&self, network: &Network) -> Option<Claim> {
        network.claim(self.signer.consenter(), self.statement(network), self.signature)
    }

    fn statement(&self, network: &Network) -> Statement {
        let kind = match self.kind {
            VoteKind::Prevote => Kind::Prevote,
            VoteKind::Precommit => Kind::Precommit,
        };
        let value = self.value.as_ref().map_or(&[][..], |hash| &hash.0);
        let parts = [&self.block.0.to_le_bytes()[..], &self.round.0.to_le_bytes(), value];
        Statement::new(network.id(), kind, &parts)
    }
}

/// Votes of one round, by rising party, that let a consenter who missed them move on.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct RoundProof {
    pub kind: RoundProofKind,
    pub block: BlockNumber,
    pub round: Round,
    pub votes: Vec<Vote>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum RoundProofKind {
    /// A quorum prevoted for one value.
    Polka,
    /// A quorum precommitted, for anything.
    Ended,
    /// More than a third of the parties voted in this round.
    Reached,
}
