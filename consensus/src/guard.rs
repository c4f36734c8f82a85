//! The check, independent of Malachite and its replay, that no step is signed for two values.

use std::collections::BTreeMap;

use arma_wire::{HeaderHash, PartyId, Proposal, Round, Vote, VoteKind};

use crate::Step;

/// Signing would contradict an earlier signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("refused to sign a second value in round {0}")]
pub(crate) struct Contradiction(Round);

/// What one consenter has signed for one block.
#[derive(Debug, Default)]
pub(crate) struct Guard {
    votes: BTreeMap<(Round, VoteKind), Option<HeaderHash>>,
    proposals: BTreeMap<Round, (HeaderHash, Option<Round>)>,
}

impl Guard {
    /// Knows all of `own` party's signatures in the journal before replay derives any again.
    pub(crate) fn from_journal(steps: &[Step], own: PartyId) -> Result<Self, Contradiction> {
        let mut guard = Self::default();
        for step in steps {
            match step {
                // A proof may have brought back what an earlier life prevoted without a sync.
                Step::Vote(vote) if vote.is_first_prevote() && !guard.votes.is_empty() => {}
                Step::Vote(vote) if vote.signer == own => guard.admit_vote(vote)?,
                Step::Proposal(proposal) if proposal.signer == own => {
                    guard.admit_proposal(proposal)?;
                }
                _ => {}
            }
        }
        Ok(guard)
    }

    /// Besides a second value, refuses a new vote for a step that a later vote has passed.
    pub(crate) fn admit_vote(&mut self, vote: &Vote) -> Result<(), Contradiction> {
        let step = (vote.round, vote.kind);
        match self.votes.range(step..).next() {
            None => drop(self.votes.insert(step, vote.value)),
            Some(signed) if signed == (&step, &vote.value) => {}
            Some(_) => return Err(Contradiction(vote.round)),
        }
        Ok(())
    }

    pub(crate) fn admit_proposal(&mut self, proposal: &Proposal) -> Result<(), Contradiction> {
        let content = (proposal.value.header.hash(), proposal.valid_round);
        let signed = self.proposals.entry(proposal.round).or_insert(content);
        if *signed == content { Ok(()) } else { Err(Contradiction(proposal.round)) }
    }

    pub(crate) fn precommitted_in(&self, round: Round) -> Option<HeaderHash> {
        self.votes.get(&(round, VoteKind::Precommit)).copied().flatten()
    }

    pub(crate) fn has_proposed(&self, round: Round) -> bool {
        self.proposals.contains_key(&round)
    }
}

#[cfg(test)]
mod tests {
    use arma_wire::{BlockNumber, Signature};

    use super::*;

    fn vote(round: u32, kind: VoteKind, value: u8) -> Vote {
        Vote {
            kind,
            block: BlockNumber(1),
            round: Round(round),
            value: Some(HeaderHash([value; 32])),
            signer: PartyId(1),
            signature: Signature([0; 64]),
        }
    }

    #[test]
    fn a_journalled_vote_may_be_repeated_but_not_changed_or_preceded() {
        let journal = [Step::Vote(vote(1, VoteKind::Prevote, 7))];
        let mut guard = Guard::from_journal(&journal, PartyId(1)).unwrap();
        assert!(guard.admit_vote(&vote(1, VoteKind::Prevote, 8)).is_err());
        assert!(guard.admit_vote(&vote(0, VoteKind::Precommit, 7)).is_err());
        assert!(guard.admit_vote(&vote(1, VoteKind::Precommit, 7)).is_ok());
        assert!(guard.admit_vote(&vote(1, VoteKind::Prevote, 7)).is_ok());
    }
}
