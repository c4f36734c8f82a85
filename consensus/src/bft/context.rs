//! Arma's types in the shape that Malachite's traits ask for.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use arma_wire::{self as wire, HeaderHash, PartyId};
use malachite_types::{self as traits, NilOrVal, Round, SignedExtension, VoteType};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Context;

impl traits::Context for Context {
    type Address = Party;
    type Height = Block;
    type ProposalPart = NoParts;
    type Proposal = Proposal;
    type Validator = Party;
    type ValidatorSet = Turns;
    type Timeouts = traits::LinearTimeouts;
    type Value = Value;
    type Vote = Vote;
    type Extension = ();
    type SigningScheme = Self;

    fn select_proposer<'a>(&self, parties: &'a Turns, _: Block, round: Round) -> &'a Party {
        &parties.proposers[round.as_u32().unwrap_or(0) as usize % parties.proposers.len()]
    }

    fn new_proposal(
        &self,
        block: Block,
        round: Round,
        value: Value,
        valid_round: Round,
        signer: Party,
    ) -> Proposal {
        Proposal { block, round, value, valid_round, signer }
    }

    fn new_prevote(&self, block: Block, round: Round, value: Choice, signer: Party) -> Vote {
        Vote { kind: VoteType::Prevote, block, round, value, signer }
    }

    fn new_precommit(&self, block: Block, round: Round, value: Choice, signer: Party) -> Vote {
        Vote { kind: VoteType::Precommit, block, round, value, signer }
    }
}

/// Keys stay with the caller, which signs and verifies, so Malachite is given none.
impl traits::SigningScheme for Context {
    type DecodingError = std::array::TryFromSliceError;
    type Signature = wire::Signature;
    type PublicKey = ();
    type PrivateKey = ();

    fn decode_signature(bytes: &[u8]) -> Result<wire::Signature, Self::DecodingError> {
        bytes.try_into().map(wire::Signature)
    }

    fn encode_signature(signature: &wire::Signature) -> Vec<u8> {
        signature.0.to_vec()
    }

    fn decode_public_key(_: &[u8]) -> Result<(), Self::DecodingError> {
        Ok(())
    }

    fn encode_public_key((): &()) -> Vec<u8> {
        Vec::new()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Party(pub(super) PartyId);

impl traits::Address for Party {}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl traits::Validator<Context> for Party {
    fn address(&self) -> &Self {
        self
    }

    fn public_key(&self) -> &() {
        &()
    }

    fn voting_power(&self) -> u64 {
        1
    }
}

/// Who votes on a block, and who proposes it in which round.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Turns {
    pub(super) voters: Arc<[Party]>,
    pub(super) proposers: Arc<[Party]>,
}

impl traits::ValidatorSet<Context> for Turns {
    fn count(&self) -> usize {
        self.voters.len()
    }

    fn total_voting_power(&self) -> u64 {
        self.voters.len() as u64
    }

    fn get_by_address(&self, party: &Party) -> Option<&Party> {
        self.voters.iter().find(|voter| *voter == party)
    }

    fn get_by_index(&self, index: usize) -> Option<&Party> {
        self.voters.get(index)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Block(pub(super) wire::BlockNumber);

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl traits::Height for Block {
    const ZERO: Self = Self(wire::BlockNumber(0));
    const INITIAL: Self = Self(wire::BlockNumber(1));

    fn increment_by(&self, steps: u64) -> Self {
        Self(self.0.plus(steps))
    }

    fn decrement_by(&self, steps: u64) -> Option<Self> {
        (self.as_u64() >= steps).then(|| Self(self.0.minus(steps)))
    }

    fn as_u64(&self) -> u64 {
        self.0.0
    }
}

/// A valid value. Its header's hash covers all of it, so the hash stands for it in comparisons.
#[derive(Clone, Debug)]
pub(super) struct Value {
    hash: HeaderHash,
    pub(super) content: Arc<wire::Value>,
}

impl From<wire::Value> for Value {
    fn from(value: wire::Value) -> Self {
        Self { hash: value.header.hash(), content: Arc::new(value) }
    }
}

impl traits::Value for Value {
    type Id = HeaderHash;

    fn id(&self) -> HeaderHash {
        self.hash
    }
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        self.hash.cmp(&other.hash)
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}

impl Eq for Value {}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Proposal {
    pub(super) block: Block,
    pub(super) round: Round,
    pub(super) value: Value,
    pub(super) valid_round: Round,
    pub(super) signer: Party,
}

impl traits::Proposal<Context> for Proposal {
    fn height(&self) -> Block {
        self.block
    }

    fn round(&self) -> Round {
        self.round
    }

    fn value(&self) -> &Value {
        &self.value
    }

    fn take_value(self) -> Value {
        self.value
    }

    fn pol_round(&self) -> Round {
        self.valid_round
    }

    fn validator_address(&self) -> &Party {
        &self.signer
    }
}

/// A proposal carries its whole value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct NoParts;

impl traits::ProposalPart<Context> for NoParts {
    fn is_first(&self) -> bool {
        true
    }

    fn is_last(&self) -> bool {
        true
    }
}

pub(super) type Choice = NilOrVal<HeaderHash>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Vote {
    pub(super) kind: VoteType,
    pub(super) block: Block,
    pub(super) round: Round,
    pub(super) value: Choice,
    pub(super) signer: Party,
}

/// Vote extensions are off: in Malachite 0.8 they can stall a block.
impl traits::Vote<Context> for Vote {
    fn height(&self) -> Block {
        self.block
    }

    fn round(&self) -> Round {
        self.round
    }

    fn value(&self) -> &Choice {
        &self.value
    }

    fn take_value(self) -> Choice {
        self.value
    }

    fn vote_type(&self) -> VoteType {
        self.kind
    }

    fn validator_address(&self) -> &Party {
        &self.signer
    }

    fn extension(&self) -> Option<&SignedExtension<Context>> {
        None
    }

    fn take_extension(&mut self) -> Option<SignedExtension<Context>> {
        None
    }

    fn extend(self, _: SignedExtension<Context>) -> Self {
        self
    }
}
