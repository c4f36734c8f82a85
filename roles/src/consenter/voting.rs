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

use crate::node::{Halt, Past};

pub(super) const FENCE_BLOCKS: u64 = 2;

/// The journal's note.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(super) enum Voting {
    /// The journal holds each vote of this party above the block.
    VotesAbove(BlockNumber),
    /// Votes are missing from the journal, and it is finding out up to which block.
    Rejoining,
    /// Votes are missing, and the operator has not said to rejoin.
    VotesLost,
}

impl Voting {
    pub(super) fn at_start(signer: &Signer, past: Past, journal: &Recovered) -> Result<Self, Halt> {
        let noted = journal.note.as_ref().and_then(|note| Self::from_archive(note).ok());
        let voting = match (past, noted) {
            (Past::Lost, _) => Self::Rejoining,
            (_, Some(Self::VotesLost)) => return Err(votes_lost(signer.party())),
            // Damage is plain to see, unlike a wiped disk, so it needs no operator's word.
            _ if journal.end_in_doubt => Self::Rejoining,
            (_, Some(voting)) => voting,
            (Past::None, None) if journal.keys.is_none() => Self::VotesAbove(BlockNumber(0)),
            (_, None) => return Err(votes_lost(signer.party())),
        };
        if voting == Self::Rejoining && signer.network().parties().eq([signer.party()]) {
            return Err(Halt(
                "the consenter's journal is lost or damaged, and there is no other party to \
                 recover from; restore the data folder from a backup"
                    .to_owned(),
            ));
        }
        Ok(voting)
    }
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
        Message::FetchHeaders(FetchHeaders { request: self.request, from: BlockNumber(u64::MAX) })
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
