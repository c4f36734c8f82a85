//! Whether a consenter may vote, given what its journal remembers of its votes.
//!
//! One that lost its journal may have voted at block `h` only if `h - 1` was decided. A quorum
//! then precommitted at `h - 1`, and so had shown `h - 2` to everyone. Any quorum of the others
//! includes a correct one of those. So once it has caught up with the newest block that each of
//! a quorum reports afresh, it cannot have voted more than two blocks above that.
//!
//! The quorum is that of its newest config. It cannot have voted under a later one, because a node
//! stores a config, outside its data folder, before it acts on it.

use std::collections::BTreeMap;

use arma_wire::archive::Archivable;
use arma_wire::log::Recovered;
use arma_wire::message::{FetchHeaders, Headers};
use arma_wire::{BlockNumber, Message, Network, NodeId, PartyId, Role, Signer};
use rkyv::{Archive, Deserialize, Serialize};

use crate::follow::BEYOND_ALL;
use crate::node::{Halt, Past};

pub(super) const FENCE_BLOCKS: u64 = 2;

/// The journal's note.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(super) enum Voting {
    /// The journal holds each vote of this party above the block.
    VotesAbove(BlockNumber),
    /// Votes are missing from the journal, and it is finding out up to which block.
    Rejoining,
    /// Votes are missing, and the operator has not said to rejoin.
    VotesLost,
    /// It is finding the longest ledger among all parties but these, and then votes from there on.
    Recovering(Vec<PartyId>),
}

impl Voting {
    pub(super) fn at_start(
        party: PartyId,
        network: &Network,
        past: &Past,
        journal: &Recovered,
    ) -> Result<Self, Halt> {
        let noted = journal.note.as_ref().and_then(|note| Self::from_archive(note).ok());
        let voting = match (past, noted) {
            (Past::Restored { without }, _) => Self::Recovering(without.clone()),
            (Past::Lost, _) => Self::Rejoining,
            (_, Some(Self::VotesLost)) => return Err(votes_lost(party)),
            // Damage is plain to see, unlike a wiped disk, so it needs no operator's word.
            _ if journal.end_in_doubt => Self::Rejoining,
            (_, Some(voting)) => voting,
            (Past::None, None) if journal.keys.is_none() => Self::VotesAbove(BlockNumber(0)),
            (_, None) => return Err(votes_lost(party)),
        };
        if voting == Self::Rejoining && network.parties().eq([party]) {
            return Err(Halt(
                "the consenter's journal is lost or damaged, and there is no other party to \
                 rejoin; run `arma recover` on its folder to go on from its ledger"
                    .to_owned(),
            ));
        }
        Ok(voting)
    }

    /// The last block whose certificate may hold this party's vote, if the journal is whole. That of
    /// a stored step may, for a step is synced ahead of the journal.
    pub(super) fn voted_through(
        &self,
        network: &Network,
        journal: &Recovered,
    ) -> Option<BlockNumber> {
        let Self::VotesAbove(fence) = *self else { return None };
        // A small network's fence is lower than the votes that were lost.
        let lost = if fence == BlockNumber(0) { fence } else { fence.plus(FENCE_BLOCKS) };
        let journalled = BlockNumber(journal.keys.as_ref().map_or(0, |keys| *keys.end()));
        Some(journalled.max(lost).max(network.since()))
    }
}

/// Judges a journal as a starting consenter does. Gives the block above which no certificate may
/// hold the party's vote, or `None` if the consenter will not rely on this journal.
pub fn judge_journal(
    party: PartyId,
    network: &Network,
    past: &Past,
    journal: &Recovered,
) -> Result<Option<BlockNumber>, Halt> {
    Ok(Voting::at_start(party, network, past, journal)?.voted_through(network, journal))
}

pub(super) fn votes_lost(party: PartyId) -> Halt {
    Halt(format!(
        "party {party} has run before, but its consenter's journal does not show it, so it could \
         vote twice; put its data folder back or, if that is lost, run `arma rejoin` on its folder"
    ))
}

/// A lower fence, if this one reaches into a config that decides no block without every party.
/// There the others cannot decide past it, and need not: see [`Rejoin::fence`].
pub(super) fn eased(fence: BlockNumber, network: &Network) -> Option<BlockNumber> {
    let reaches_in = (1..=FENCE_BLOCKS).contains(&fence.since(network.since()));
    (reaches_in && network.step().is_some() && network.quorum() == network.size())
        .then(|| network.since())
}

#[derive(Debug)]
pub(super) struct Rejoin {
    /// Random, so that an answer to an earlier life's question does not count.
    request: u64,
    reports: BTreeMap<PartyId, BlockNumber>,
}

impl Rejoin {
    pub(super) fn new(seed: [u8; 32]) -> Self {
        let request = u64::from_le_bytes(std::array::from_fn(|at| seed[at]));
        Self { request, reports: BTreeMap::new() }
    }

    pub(super) fn question(&self) -> Message {
        Message::FetchHeaders(FetchHeaders { request: self.request, from: BEYOND_ALL })
    }

    pub(super) fn handle_answer(&mut self, from: NodeId, answer: &Headers) {
        if from.role == Role::Consenter && answer.request == self.request {
            self.reports.entry(from.party).or_insert(answer.newest);
        }
    }

    /// The block above which to vote, once it is known.
    pub(super) fn fence(&self, signer: &Signer, reached: BlockNumber) -> Option<BlockNumber> {
        let network = signer.network();
        let others = network.parties().filter(|party| *party != signer.party());
        let is_passed = |party: &PartyId| self.reports.get(party).is_some_and(|at| *at <= reached);
        let caught_up = others.clone().filter(is_passed).count();
        if network.quorum() < network.size() {
            return (caught_up >= network.quorum()).then(|| reached.plus(FENCE_BLOCKS));
        }
        // Below four parties no block is decided without this one, and a second value for a
        // block would need a second vote from each of the others too.
        (caught_up == others.count()).then_some(reached)
    }
}
