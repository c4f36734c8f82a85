//! The first thing that each party signed for each step of a block.
//!
//! Malachite counts only that, but would verify and journal what contradicts it again and again.

use std::collections::BTreeMap;

use arma_wire::{
    Equivocation, HeaderHash, Network, PartyId, Proposal, Round, Time, Value, Vote, VoteKind,
};

/// F+1 parties have precommitted this value, so some party may have decided it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Backed {
    pub(super) round: Round,
    pub(super) value: HeaderHash,
    pub(super) since: Time,
}

#[derive(Debug, Default)]
pub(super) struct Seen {
    /// Verified.
    votes: BTreeMap<(Round, VoteKind, PartyId), Vote>,
    /// Valid, and at most a few for each round. Their own signatures may be false.
    proposals: BTreeMap<(Round, HeaderHash), Proposal>,
    /// The newest.
    pub(super) backed: Option<Backed>,
}

impl Seen {
    pub(super) fn note_vote(&mut self, now: Time, vote: Vote, network: &Network) {
        self.votes.entry((vote.round, vote.kind, vote.signer)).or_insert(vote);
        let is_newer = self.backed.is_none_or(|backed| backed.round < vote.round);
        if let Some(value) = vote.value.filter(|_| is_newer && vote.kind == VoteKind::Precommit) {
            let backers = self.votes_in(vote.round).filter(|it| it.kind == vote.kind);
            if backers.filter(|it| it.value == vote.value).count() >= network.one_correct() {
                self.backed = Some(Backed { round: vote.round, value, since: now });
            }
        }
    }

    pub(super) fn votes_in(&self, round: Round) -> impl Iterator<Item = &Vote> {
        let from = self.votes.range((round, VoteKind::Prevote, PartyId(0))..);
        from.map(|(_, vote)| vote).take_while(move |vote| vote.round == round)
    }

    /// What the vote's signer has signed for its step before.
    pub(super) fn before(&self, vote: &Vote) -> Option<Vote> {
        self.votes.get(&(vote.round, vote.kind, vote.signer)).copied()
    }

    pub(super) fn note_proposal(&mut self, proposal: &Proposal) {
        let key = (proposal.round, proposal.value.header.hash());
        self.proposals.entry(key).or_insert_with(|| proposal.clone());
    }

    pub(super) fn proposal(&self, round: Round, value: HeaderHash) -> Option<&Proposal> {
        self.proposals.get(&(round, value))
    }

    /// The round's first proposal with this one, if there is a first.
    pub(super) fn pair_with(&self, second: &Proposal) -> Option<Equivocation> {
        let first = self.proposals.values().find(|first| first.round == second.round)?;
        let bare = |it: &Proposal| {
            let value = Value { header: it.value.header.clone(), sets: Vec::new() };
            Proposal { value, ..*it }
        };
        Some(Equivocation::Proposals(Box::new([first, second].map(bare))))
    }
}
