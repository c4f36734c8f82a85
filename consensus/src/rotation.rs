//! Whose turn it is to propose. It follows from the last header alone, so all parties agree.

use arma_wire::{Header, Network, PartyId, Round, Skipped};

/// How many blocks a party sits out after it missed its turn.
const SKIP_BLOCKS: u64 = 1024;

/// The proposers of the block after `previous`: round `r` goes to entry `r`, wrapping around.
pub(crate) fn turns(network: &Network, previous: &Header) -> Vec<PartyId> {
    let is_skipped = |party: &PartyId| still_skipped(previous).any(|skip| skip.party == *party);
    let mut turns: Vec<_> = network.parties().filter(|party| !is_skipped(party)).collect();
    let first = previous.number.0 % turns.len() as u64;
    turns.rotate_left(first as usize);
    turns
}

/// The party that proposes the block after `previous` in `round`.
pub fn proposer(network: &Network, previous: &Header, round: Round) -> PartyId {
    let turns = turns(network, previous);
    turns[round.0 as usize % turns.len()]
}

/// Who sits out after a header first proposed in `round`: the F parties that missed a turn last.
pub(crate) fn skipped_after(network: &Network, previous: &Header, round: Round) -> Vec<Skipped> {
    let until = previous.number.next().plus(SKIP_BLOCKS);
    let proposer = proposer(network, previous, round);
    let missed = turns(network, previous).into_iter().take(round.0 as usize);
    let missed = missed.filter(|party| *party != proposer).map(|party| Skipped { party, until });
    let mut skipped: Vec<_> = still_skipped(previous).chain(missed).collect();
    skipped.drain(..skipped.len().saturating_sub(network.faults()));
    skipped
}

fn still_skipped(previous: &Header) -> impl Iterator<Item = Skipped> {
    previous.skipped.iter().copied().filter(|skip| skip.until > previous.number.next())
}
