//! No consenter signs two values for one step, however often it restarts.

use std::collections::BTreeMap;

use arma_wire::{BlockNumber, HeaderHash, Message, PartyId, Round, VoteKind};

use super::{Verdict, ensure};

/// A vote's kind, or `None` for a proposal.
type Step = (PartyId, BlockNumber, Round, Option<VoteKind>);

#[derive(Debug, Default)]
pub(crate) struct Signings(BTreeMap<Step, Option<HeaderHash>>);

impl Signings {
    /// Notes what `party` signed in `message`. Says whether that is news.
    pub(crate) fn note(&mut self, party: PartyId, message: &Message) -> Result<bool, String> {
        let before = self.0.len();
        let votes = match message {
            Message::Vote(vote) => std::slice::from_ref(vote),
            Message::RoundProof(proof) => &proof.votes,
            Message::Proposal(proposal) if proposal.signer == party => {
                let step = (party, proposal.block(), proposal.round, None);
                self.sign(step, Some(proposal.value.header.hash()))?;
                &[]
            }
            _ => &[],
        };
        for vote in votes.iter().filter(|vote| vote.signer == party) {
            let step = (party, vote.block, vote.round, Some(vote.kind));
            // One that went unsynced may be followed by nil, and come back in a proof after that.
            if !(vote.is_first_prevote() && vote.value.is_none() && self.0.contains_key(&step)) {
                self.sign(step, vote.value)?;
            }
        }
        Ok(self.0.len() > before)
    }

    fn sign(&mut self, step: Step, value: Option<HeaderHash>) -> Verdict {
        let (party, block, round, kind) = step;
        let first = *self.0.entry(step).or_insert(value);
        ensure!(
            first == value,
            "party {party} signed {first:?} and {value:?} as its {} in block {block}, round {round}",
            kind.map_or("Proposal".to_owned(), |kind| format!("{kind:?}"))
        );
        Ok(())
    }
}
