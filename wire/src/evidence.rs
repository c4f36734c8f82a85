//! Proof that a party signed two values for one step, for someone who has only the genesis config.
//!
//! As text it is one line: `arma-evidence-1`, a space, and its archive in padded base64.

use std::fmt;
use std::sync::Arc;

use rkyv::{Archive, Deserialize, Serialize};

use crate::{
    BlockNumber, ChainError, ConfigNumber, ConfigStep, HeaderHash, Network, PartyId, Proposal,
    Round, Vote, VoteKind, text,
};

const LABEL: &str = "arma-evidence-1 ";

/// Two messages of one consenter, of which a correct one signs at most one.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Equivocation {
    Votes(Box<[Vote; 2]>),
    /// A proposal's signature covers its header, so the sets may be left out.
    Proposals(Box<[Proposal; 2]>),
}

/// Where an [`Equivocation`] stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SignedStep {
    pub party: PartyId,
    pub block: BlockNumber,
    pub round: Round,
    /// `None` for a proposal.
    pub kind: Option<VoteKind>,
}

impl Equivocation {
    /// Each message's step and value. `None` is a vote for no value.
    pub fn signed(&self) -> [(SignedStep, Option<HeaderHash>); 2] {
        match self {
            Self::Votes(votes) => {
                votes.map(|Vote { kind, block, round, value, signer, .. }| {
                    (SignedStep { party: signer, block, round, kind: Some(kind) }, value)
                })
            }
            Self::Proposals(proposals) => proposals.each_ref().map(|it| {
                let (party, block, round) = (it.signer, it.block(), it.round);
                (SignedStep { party, block, round, kind: None }, Some(it.value.header.hash()))
            }),
        }
    }

    pub fn step(&self) -> SignedStep {
        self.signed()[0].0
    }

    /// Whether the two contradict each other, whoever really signed them.
    pub fn is_conflict(&self) -> bool {
        let [(step, value), (other_step, other_value)] = self.signed();
        let may_follow_a_restart = matches!(self, Self::Votes(votes) if votes[0].is_first_prevote())
            && value.and(other_value).is_none();
        step == other_step && value != other_value && !may_follow_a_restart
    }

    pub fn is_signed_in(&self, network: &Network) -> bool {
        match self {
            Self::Votes(votes) => votes.iter().all(|it| network.holds(it.claim(network))),
            Self::Proposals(both) => both.iter().all(|it| network.holds(it.claim(network))),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Evidence {
    /// From the genesis to the config that lists the signer's key.
    steps: Vec<ConfigStep>,
    pair: Equivocation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EvidenceError {
    #[error("it is not one line that starts with `arma-evidence-1`, as a two-values file is")]
    NotEvidence,
    #[error("it is damaged")]
    Malformed,
    #[error("it is damaged, forged or for another network: {0}")]
    Uncertified(#[from] ChainError),
    #[error("its two messages do not contradict each other")]
    NoConflict,
    #[error("it is damaged, forged or for another network: party {0} did not sign both messages")]
    FalseSignature(PartyId),
}

impl Evidence {
    pub fn new(network: &Network, pair: Equivocation) -> Self {
        Self { steps: network.steps_after(ConfigNumber(0)).into_iter().cloned().collect(), pair }
    }

    /// Well-formed, and otherwise unchecked.
    pub fn parse(file: &[u8]) -> Result<Self, EvidenceError> {
        let digits = text::only_line(file).and_then(|line| line.strip_prefix(LABEL));
        text::from_base64(digits.ok_or(EvidenceError::NotEvidence)?).ok_or(EvidenceError::Malformed)
    }

    /// `known` is the network's first config, or any later one.
    pub fn check(&self, known: &Arc<Network>) -> Result<&Equivocation, EvidenceError> {
        let newest = known.follow(&self.steps)?;
        let network = newest.at(ConfigNumber(self.steps.len() as u64));
        if !self.pair.is_conflict() {
            Err(EvidenceError::NoConflict)
        } else if !network.is_some_and(|network| self.pair.is_signed_in(network)) {
            Err(EvidenceError::FalseSignature(self.accused()))
        } else {
            Ok(&self.pair)
        }
    }

    pub fn accused(&self) -> PartyId {
        self.pair.step().party
    }
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{LABEL}{}", text::to_base64(self))
    }
}
